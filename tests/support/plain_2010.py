"""A slow solver of the 2010 model in plain NumPy. It shares no code with jaxarsw."""

import numpy as np
from scipy.special import gamma


def slow_equilibrium(base, productivity, closure, step=0.3, tolerance=1e-10):
    """People drift to blocks of higher utility, while wages move towards zero profit.

    `productivity` is a factor for each block. The city has no wedge, and fixed floor space.
    """
    p, minutes, area = base.params, np.asarray(base.city.travel_time), np.asarray(base.area)
    commuting, production = np.exp(-p.nu * minutes), np.exp(-p.delta * minutes)
    a, amenity = np.asarray(base.production_fundamentals) * productivity, np.asarray(base.amenity)
    space, people = np.asarray(base.floor_space), float(base.population)
    wage, residents = np.array(base.wage), np.array(base.residents)
    firms, homes = a > 0, amenity > 0
    constant = p.beta**p.beta * (1 - p.beta) ** (1 - p.beta)
    for _ in range(100_000):
        pull = commuting * wage**p.epsilon
        access = pull.sum(axis=1)
        income = gamma(1 - 1 / p.epsilon) * access ** (1 / p.epsilon)
        flows = (residents / access)[:, None] * pull
        pay = income @ flows
        spending = (1 - p.alpha) / p.alpha * pay + (1 - p.beta) * income * residents
        price = np.divide(spending, space, out=np.array(base.floor_price), where=space > 0)
        nearby = production @ (pay / np.where(firms, wage, 1) / area)
        surplus = (a * nearby**p.lambda_)[firms] * ((1 - p.alpha) / price[firms]) ** (1 - p.alpha)
        profit = np.log(p.alpha * surplus ** (1 / p.alpha) / wage[firms])
        utility = constant * (income * amenity)[homes] / price[homes] ** (1 - p.beta)
        level = np.average(utility, weights=residents[homes])
        gain = np.log(utility / (level if closure == "closed" else float(base.utility)))
        # A block may offer less than the others, but only if nobody is left in it.
        unrest = np.where(gain > 0, gain, gain * np.minimum(residents[homes], 1))
        if max(np.abs(profit).max(), np.abs(unrest).max()) < tolerance:
            found = {"wage": wage, "floor_price": price, "residents": residents}
            return found | {"workers": flows.sum(axis=0), "utility": level}
        wage[firms] *= np.exp(step * profit)
        residents[homes] *= np.exp(np.clip(10 * step * gain, -0.2, 0.2))
        if closure == "closed":
            residents *= people / residents.sum()
    raise AssertionError("the slow iteration did not converge")
