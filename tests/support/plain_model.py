"""The city model in plain NumPy, from the full matrix of flows. It shares no code with jaxarsw."""

from types import SimpleNamespace

import numpy as np


def spillovers(minutes, decay, people, area, own_block):
    kernel = np.exp(-decay * minutes)
    if not own_block:
        np.fill_diagonal(kernel, 0)
    return kernel @ (people / area)


def outcomes(price, productivity, amenity, population, minutes, p):
    """Where everyone lives and works at these prices, and what they spend on floor space."""
    wage = p.alpha * (productivity * ((1 - p.alpha) / price) ** (1 - p.alpha)) ** (1 / p.alpha)
    pull = np.outer(amenity / price ** (1 - p.beta), wage) ** p.epsilon * np.exp(-p.nu * minutes)
    flows = population * pull / pull.sum()
    workers, residents = flows.sum(axis=0), flows.sum(axis=1)
    spending = (1 - p.alpha) / p.alpha * wage * workers + (1 - p.beta) * flows @ wage
    return SimpleNamespace(
        wage=wage, flows=flows, workers=workers, residents=residents, spending=spending
    )


def assert_equilibrium(result, minutes, rtol=1e-8):
    """Every market clears, and productivity and amenities match their spillovers."""
    r = SimpleNamespace(**{name: column.to_numpy() for name, column in result.to_frame().items()})
    p, minutes = result.params, np.asarray(minutes)
    price = np.where(r.floor_price > 0, r.floor_price, 1.0)
    plain = outcomes(price, r.productivity, r.amenity, float(result.population), minutes, p)
    jobs = spillovers(minutes, p.delta, plain.workers, r.area, p.own_block)
    homes = spillovers(minutes, p.rho, plain.residents, r.area, p.own_block)
    for ours, theirs in [
        (r.wage, plain.wage),
        (r.workers, plain.workers),
        (r.residents, plain.residents),
        (r.floor_price * r.floor_space, plain.spending),
        (r.productivity, r.production_fundamentals * jobs**p.lambda_),
        (r.amenity, r.residential_fundamentals * homes**p.eta),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=rtol)


def damped_residents(base, productivity, step=0.25, tolerance=1e-11):
    """Residents in the closed city that slow damped iteration reaches from `base`."""
    p, minutes, area = base.params, np.asarray(base.city.travel_time), np.asarray(base.area)
    commuting, production, residential = (np.exp(-r * minutes) for r in (p.nu, p.delta, p.rho))
    a = np.asarray(base.production_fundamentals * productivity)
    b, space = np.asarray(base.residential_fundamentals), np.asarray(base.floor_space)
    state = np.array([base.floor_price, base.productivity, base.amenity])
    for _ in range(400_000):
        price, A, B = state
        wage = p.alpha * (A * ((1 - p.alpha) / price) ** (1 - p.alpha)) ** (1 / p.alpha)
        omega, appeal = wage**p.epsilon, (B / price ** (1 - p.beta)) ** p.epsilon
        appeal *= float(base.population) / (appeal @ commuting @ omega)
        residents, workers = appeal * (commuting @ omega), omega * (appeal @ commuting)
        spending = (1 - p.alpha) / p.alpha * wage * workers
        spending += (1 - p.beta) * appeal * (commuting @ (omega * wage))
        jobs, homes = production @ (workers / area), residential @ (residents / area)
        implied = np.array([spending / space, a * jobs**p.lambda_, b * homes**p.eta])
        gap = np.log(np.divide(implied, state, out=np.ones_like(state), where=state > 0))
        if np.abs(gap).max() < tolerance:
            return residents
        state = state * np.exp(step * gap)
    raise AssertionError("damped iteration did not converge")
