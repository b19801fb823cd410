"""Seeded economies far from the defaults. All of one kind have one shape, and so compile once."""

import numpy as np

from jaxarsw import landuse, migration, trade

COUNTRIES, SECTORS = 5, 2


def _between(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _production(rng):
    inputs = rng.dirichlet(np.full(SECTORS, 0.5), SECTORS).T
    added, labour = _between(rng, 0.03, 1, SECTORS), rng.uniform(0.05, 1, SECTORS)
    return trade.Sectors(added, labour, inputs, eta=_between(rng, 0.2, 8))


def world(seed):
    """In levels. All routes are open, so there is an equilibrium."""
    rng = np.random.default_rng(seed)
    theta, shape = _between(rng, 0.5, 25, SECTORS), (SECTORS, COUNTRIES)
    technology = np.exp(theta[:, None] * rng.normal(0, rng.uniform(0, 1), shape))
    costs = np.exp(rng.uniform(0, rng.uniform(0, 2.5), (*shape, COUNTRIES)))
    labour, capital = rng.lognormal(0, rng.uniform(0, 3), (2, COUNTRIES))
    costs = np.where(np.eye(COUNTRIES), 1.0, costs)
    shares = rng.dirichlet(np.ones(SECTORS))
    return trade.Economy(technology, costs, labour, capital, shares, _production(rng), theta)


def trade_shock(seed):
    """The arguments of a counterfactual. Deficits are removed, so there is an equilibrium."""
    rng, shape = np.random.default_rng(seed), (SECTORS, COUNTRIES)
    size = rng.lognormal(0, rng.uniform(0, 2), COUNTRIES)
    flows = rng.lognormal(0, 1, (*shape, COUNTRIES)) * np.minimum.outer(size, size)
    flows *= _between(rng, 1e-4, 0.3)
    make, eye = _production(rng), np.eye(COUNTRIES)
    inputs = make.input_shares * (1 - make.value_added_share)
    # Home sales meet the demand for inputs, and leave some for households.
    net = inputs @ flows.sum(axis=2) - flows.sum(axis=1)
    home = np.linalg.solve(np.eye(SECTORS) - inputs, np.maximum(net, 0) + size)
    scale = rng.uniform(0, 1.5)
    costs = np.exp(scale * (rng.normal() + rng.normal(0, 0.5, flows.shape)))
    return {
        "flows": flows + home[:, :, None] * eye,
        "cost_ratio": np.where(eye, 1.0, costs),
        "theta": _between(rng, 0.5, 25, SECTORS),
        "sectors": make,
        "technology_ratio": rng.lognormal(0, 3 * scale, shape),
        "labour_ratio": rng.lognormal(0, scale, COUNTRIES),
        "deficits": 0.0,
    }


def country(economy, seed):
    """A migration economy with other parameters, costs and fundamentals."""
    rng, e = np.random.default_rng(seed), economy
    shapes, scale = _between(rng, 1.1, 10, 2), rng.uniform(0, 1.5)
    params = migration.Params(
        _between(rng, 1, 15), rng.uniform(0, 0.9), *shapes, *_between(rng, 0.2, 5, 2)
    )
    noisy = {
        name: getattr(e, name) * rng.lognormal(0, spread * scale, np.shape(getattr(e, name)))
        for name, spread in {"technology": 2, "amenity": 0.5, "origin": 1}.items()
    }
    costs = ("log_trade_cost", "log_port_cost", "log_border_cost", "log_migration_cost")
    scaled = {name: getattr(e, name) * _between(rng, 0.1, 3) for name in costs}
    return e.replace(**noisy, **scaled, params=params)


def land(seed, fitted):
    """Two regions at two dates. Many of these have no equilibrium."""
    rng = np.random.default_rng(seed)
    ranges = {"alpha": (0.2, 0.95), "nu": (0.005, 0.5), "gamma": (0.1, 0.6), "c": (0, 0.8)}
    ranges |= {"s": (0, 1), "xi_w": (0, 1), "xi_l": (0.3, 1.2), "eps_0": (0, 6), "eps_r": (0, 8)}
    ranges |= {"lambda_": (0, 0.1), "mu": (0, 0.1), "d_0": (0, 0.2), "d_1": (0, 3)}
    values = {name: rng.uniform(*ends) for name, ends in ranges.items()}
    omega, sigma, a = _between(rng, [0.2, 0.2, 1], [5, 5, 20])
    params = landuse.Params(**values, omega=omega, sigma=sigma, a=a)
    rural, urban, population = _between(rng, [[1, 1]] * 2 + [[0.2, 0.2]], [[3, 50]] * 2 + [[2, 4]])
    if fitted:
        cities = rng.lognormal(0, [[1.5], [0.4]], (2, 2))
        return landuse.Economy([1900, 1950], rural, urban, population, *cities), params
    rural, urban = np.stack([rural, urban])[:, :, None] * rng.lognormal(0, 0.05, (2, 1, 2))
    return landuse.Economy([1900, 1950], rural, urban, population), params


def margins(seed):
    """A kernel among twelve places, and unrelated totals for its rows and columns."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(12, 2))
    kernel = np.exp(-_between(rng, 1, 100) * np.linalg.norm(points[:, None] - points, axis=-1))
    totals = rng.lognormal(0, rng.uniform(0, 3), (2, 12))
    return kernel, *(totals / totals.sum(axis=1, keepdims=True))


def prices_fall_for_ever(e):
    """Whether goods can be made ever more cheaply from goods alone, whatever the wages."""
    p = e.params
    if min(p.rho_kh, p.rho_lkh) <= 1:
        return False
    high, skilled = np.asarray(e.weights)[::-1]
    markup = np.log1p(-high) / (1 - p.rho_kh) + np.log(skilled) / (1 - p.rho_lkh)
    costs = np.zeros((4, len(markup), len(markup)))
    costs[:3, :-1, :-1] = e.log_trade_cost
    costs[:3, :-1, -1] = costs[:3, -1, :-1] = np.add.outer(e.log_border_cost, e.log_port_cost)
    costs[3] = np.where(np.eye(len(markup)), 0, np.inf)
    prices = np.zeros((4, len(markup)))
    for _ in range(300):
        unit = np.outer(e.value_added, markup + prices[2]) + np.asarray(e.inputs).T @ prices
        offers = (np.log(np.asarray(e.technology)) - p.theta * unit)[:, :, None] - p.theta * costs
        before, prices = prices, -np.logaddexp.reduce(offers, axis=1) / p.theta
    return (prices - before).mean() < 0
