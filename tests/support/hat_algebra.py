"""The city model in changes, in plain NumPy and from the matrix of commuters alone."""

from types import SimpleNamespace

import numpy as np


def fitted_flows(flows, minutes, nu):
    """The matrix proportional to exp(-nu * minutes) that has the sums of `flows`."""
    fitted = np.exp(-nu * minutes)
    for _ in range(3000):
        for axis in (0, 1):
            wanted, found = (matrix.sum(axis, keepdims=True) for matrix in (flows, fitted))
            fitted = fitted * quotient(wanted, found, 0)
    return fitted


def quotient(top, bottom, otherwise=1.0):
    return np.divide(top, bottom, out=np.full_like(top, otherwise), where=bottom > 0)


def changes(flows, wage, area, before, after, p, a=1.0, b=1.0, supply=0.0, is_open=False):
    """New over old values, by slow damped iteration. A block with no people has a ratio of 1."""
    reachable = np.isfinite(before)
    slower = np.where(reachable, after, 0) - np.where(reachable, before, 0)

    def totals(flows, wage, minutes):
        workers, residents = flows.sum(0), flows.sum(1)
        spending = (1 - p.alpha) / p.alpha * wage * workers + (1 - p.beta) * flows @ wage
        jobs = np.exp(-p.delta * minutes) @ (workers / area)
        homes = np.exp(-p.rho * minutes) @ (residents / area)
        return np.array([spending, jobs, homes, workers, residents])

    old, state, population = totals(flows, wage, before), np.ones((3, len(area))), 1.0
    for _ in range(100_000):
        price, A, B = state
        pay = (A / price ** (1 - p.alpha)) ** (1 / p.alpha)
        pull = flows * np.outer(B / price ** (1 - p.beta), pay) ** p.epsilon
        pull *= np.exp(-p.nu * slower)
        total = pull.sum() / flows.sum()
        new_flows, utility = population * pull / total, total ** (1 / p.epsilon)
        spending, jobs, homes, *people = quotient(totals(new_flows, wage * pay, after), old)
        implied = [spending / price**supply, a * jobs**p.lambda_, b * homes**p.eta]
        gap, entry = np.log(np.array(implied) / state), is_open * np.log(utility)
        if max(np.abs(gap).max(), abs(entry)) < 1e-12:
            ratios = {"floor_price": price, "wage": pay, "utility": utility}
            ratios |= {"workers": people[0], "residents": people[1], "population": population}
            return SimpleNamespace(ratios=ratios, flows=new_flows)
        state, population = state * np.exp(0.15 * gap), population * np.exp(0.15 * entry)
    raise AssertionError("damped iteration did not converge")
