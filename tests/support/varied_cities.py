"""Cities and parameters far from Berlin's, and a slow solver for many of them at once, in NumPy."""

from types import SimpleNamespace

import numpy as np
import plain_types

import jaxarsw as arsw

GEOGRAPHIES = ("line", "towns", "coarse", "dormitories", "dense")
SPILLOVERS = {"none": (0, 0), "weak": (0, 0.5), "strong": (0.3, 1.6), "congestion": (-1.5, 0.3)}


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def varied_case(seed, size):
    """Each geography meets each strength of spillovers in any 20 seeds in a row."""
    random, geography = np.random.default_rng(seed), GEOGRAPHIES[seed % 5]
    place = random.uniform(0, 1, (size, 2)) * np.sqrt(size)
    step = log_uniform(random, *{"coarse": (8, 40), "dense": (0.2, 1)}.get(geography, (1, 8)))
    if geography == "line":
        place = np.column_stack([np.arange(size), np.zeros(size)]) * min(1, 40 / size)
    if geography == "towns":
        place[:, 0] += random.integers(0, 3, size) * (np.sqrt(size) + 40 / step)
    minutes = step * np.linalg.norm(place[:, None] - place, axis=2)
    minutes *= min(1, 400 / minutes.max())
    np.fill_diagonal(minutes, random.choice([0, 0.3]) * step)

    residents = np.exp(random.uniform(0, 1.2) * random.standard_normal(size))
    workers = residents * np.exp(random.uniform(0, 1.5) * random.standard_normal(size))
    if geography == "dormitories":
        use = random.uniform(size=size)
        use[:2] = 0, 1
        workers, residents = workers * (use > 0.5), residents * (use < 0.85)
    price, area = np.exp(0.4 * random.standard_normal((2, size)))
    workers = workers * residents.sum() / workers.sum()
    city = arsw.City(price, workers, residents, area, minutes)

    alpha, beta = random.uniform(0.3, 0.95, 2)
    epsilon, strength = log_uniform(random, 1.3, 25), list(SPILLOVERS)[seed // 5 % 4]
    firms, homes = random.uniform(*SPILLOVERS[strength], 2) / epsilon
    nu, (delta, rho) = log_uniform(random, 0.01, 0.25), log_uniform(random, 0.02, 1.2, 2)
    params = arsw.Params(alpha, beta, 0.75, epsilon, nu, firms * alpha, delta, homes, rho)

    def factor():
        spread = log_uniform(random, 1e-3, 0.5) * (random.uniform(size=size) < 0.4)
        return np.exp(spread * random.standard_normal(size))

    served = random.uniform(size=size) < 0.3
    quicker = np.where(served[:, None] & served, random.uniform(0.4, 1), 1)
    return SimpleNamespace(
        city=city,
        params=params,
        strength=strength,
        shock=arsw.Shock(factor(), factor(), factor(), minutes * quicker),
        closure=str(random.choice(["closed", "open"])),
        supply=float(random.choice([0, log_uniform(random, 0.1, 20)])),
    )


def typed_case(seed, size, tastes):
    """With types and every policy. `tastes` has, for each type, the types that it cares about."""
    case, random = varied_case(seed, size), np.random.default_rng([seed, 1])
    city, p, minutes = case.city, case.params, np.asarray(case.city.travel_time)
    types, sorting = {}, random.choice([0, 1, 3])
    for name, liked in tastes.items():
        ends = np.array([city.residents, city.workers]) * random.lognormal(0, 0.7, (2, size))
        ends[:, 2:] *= random.random((2, size - 2)) > random.choice([0, 0.3])
        epsilon, nu = np.array([p.epsilon, p.nu]) * random.uniform(0.8, 1.2, 2)
        flows = np.outer(*ends) * np.exp(-nu * minutes) * random.gamma(2, size=minutes.shape)
        types[name] = {
            "flows": flows * log_uniform(random, 300, 1e4) / flows.sum(),
            "wages": log_uniform(random, 1e4, 1e5) * random.lognormal(0, 0.2, size),
            "beta": np.clip(p.beta + random.uniform(-0.15, 0.15), 0.2, 0.97),
            "epsilon": epsilon,
            "nu": nu,
            "taste_for": {n: sorting * random.uniform(-1, 1) / epsilon for n in liked} or None,
        }

    def often(low, high):
        return random.uniform(low, high) * (random.random() < 0.6)

    inside, new = 1.0 * (random.random(size) < 0.4), np.asarray(case.shock.travel_time)
    toll = often(0, 0.3) * min(each["wages"].min() for each in types.values())
    pay = sum(each["flows"].sum(axis=0) @ each["wages"] for each in types.values())
    days, tax = often(0, 0.5) * inside, often(-0.1, 0.5) * (random.random(size) < 0.5)
    budget, factors = (often(-0.02, 0.05) * pay, often(0, 1)), case.shock
    substitution = random.choice([0.2, 1, np.inf, *log_uniform(random, 0.2, 20, 4)])
    case.types, case.params = types, p.replace(substitution=float(substitution))
    case.shock = arsw.Shock(
        factors.productivity, factors.amenity, travel_time=new, remote_work=days, check_times=False,
        toll=arsw.Cordon(inside, toll), property_tax=tax, budget=arsw.Budget(*budget),
    )  # fmt: skip
    case.problem = plain_types.problem(
        city, types, case.params, minutes=new, added=-days * new, tax=tax, budget=budget,
        toll=toll * np.outer(1 - inside, inside), elasticity=case.supply,
        is_open=case.closure == "open", amenity=factors.amenity, productivity=factors.productivity,
    )  # fmt: skip
    return case


def gap_with_types(new, plain):
    """The largest difference in logs of a type's utility, residents or workers."""
    names = ("utility", "residents", "workers")
    ratios = [[each.ratio(name) for each in new.groups()] / getattr(plain, name) for name in names]
    return max(np.nanmax(np.abs(np.log(each))) for each in ratios)


def solved(case, base):
    return arsw.counterfactual(base, case.shock, case.closure, floor_supply_elasticity=case.supply)


def slow_residents(cases, bases, most=100_000, tolerance=1e-10):
    """Where short damped steps lead from each base, or NaN if they do not settle."""

    def arrays(case, base):
        p, shock, minutes = case.params, case.shock, np.asarray(case.shock.travel_time)
        names = ("alpha", "beta", "epsilon", "lambda_", "eta")
        return {name: [getattr(p, name)] for name in names} | {
            "kernels": [np.exp(-rate * minutes) for rate in (p.nu, p.delta, p.rho)],
            "a": base.production_fundamentals * shock.productivity,
            "b": base.residential_fundamentals * shock.amenity,
            "space": base.floor_space * shock.floor_space,
            "old": [base.floor_price, base.productivity, base.amenity],
            # The shock acts at once, and prices and spillovers then adjust.
            "state": [
                base.floor_price,
                base.productivity * shock.productivity,
                base.amenity * shock.amenity,
            ],
            "area": base.area,
            "people": [base.population],
            "supply": [case.supply],
            "open": [case.closure == "open"],
            "old_minutes": np.asarray(case.city.travel_time) * p.nu,
        }

    rows = [arrays(case, base) for case, base in zip(cases, bases, strict=True)]
    c = SimpleNamespace(**{name: np.array([row[name] for row in rows]) for name in rows[0]})

    def pulls(price, productivity, amenity):
        cost = ((1 - c.alpha) / price) ** (1 - c.alpha)
        wage = c.alpha * (productivity * cost) ** (1 / c.alpha)
        return wage, wage**c.epsilon, (amenity / price ** (1 - c.beta)) ** c.epsilon

    def times(matrix, vector):
        return (matrix @ vector[..., None])[..., 0]

    _, omega, appeal = pulls(*c.old.swapaxes(0, 1))
    old_access = times(np.exp(-vars(c).pop("old_minutes")), omega)
    c.old_total = (appeal * old_access).sum(1, keepdims=True)
    c.number, ends = np.arange(len(rows)), np.full(c.a.shape, np.nan)
    for _ in range(most):
        wage, omega, appeal = pulls(*c.state.swapaxes(0, 1))
        commuting, access = c.kernels[:, 0], times(c.kernels[:, 0], omega)
        total = (appeal * access).sum(1, keepdims=True)
        appeal *= c.people / total
        residents, workers = appeal * access, omega * times(commuting.swapaxes(1, 2), appeal)
        spending = (1 - c.alpha) / c.alpha * wage * workers
        spending += (1 - c.beta) * appeal * times(commuting, omega * wage)
        space = c.space * (c.state[:, 0] / c.old[:, 0]) ** c.supply
        jobs = times(c.kernels[:, 1], workers / c.area) ** c.lambda_
        homes = times(c.kernels[:, 2], residents / c.area) ** c.eta
        implied = np.stack([spending / space, c.a * jobs, c.b * homes], axis=1)
        gap = np.log(np.divide(implied, c.state, out=np.ones_like(implied), where=c.old > 0))
        growth = c.open * np.log(total / c.old_total) / c.epsilon
        worst = np.maximum(np.abs(gap).max((1, 2))[:, None], np.abs(growth))
        congestion = np.maximum(-c.lambda_, 0) / c.alpha + np.maximum(-c.eta, 0)
        stiffness = 1 + c.supply + (1 + c.epsilon) * (1 / c.alpha - c.beta + congestion)
        step = np.minimum(0.8 / stiffness, 0.02 / (worst + 1e-300))
        c.state, c.people = (
            c.state * np.exp(step[..., None] * gap),
            c.people * np.exp(step * growth),
        )
        done, going = worst[:, 0] < tolerance, (worst >= tolerance) & (abs(np.log(c.people)) < 30)
        if not going.all():
            ends[c.number[done]] = residents[done]
            c = SimpleNamespace(**{name: value[going[:, 0]] for name, value in vars(c).items()})
            if not going.any():
                break
    return ends
