"""Types of worker, tolls, taxes and a budget in hat algebra, by damped iteration."""

from types import SimpleNamespace

import numpy as np

import jaxarsw as arsw

PARAMS = arsw.Params(lambda_=0.04, eta=0.05, substitution=1.5)


def made_up_types(city, seed=0):
    """Each type's commuters, wages and parameters. The second is absent from some blocks."""
    random, minutes = np.random.default_rng(seed), np.asarray(city.travel_time)
    types = {}
    for name, wage, beta, epsilon, nu in [("low", 9e3, 0.6, 6, 0.06), ("high", 6e4, 0.8, 4, 0.04)]:
        homes, jobs = (city.residents, city.workers) * random.lognormal(0, 0.4, (2, city.size))
        if name == "high":
            homes[:3], jobs[2:6] = 0, 0
        flows = np.outer(homes, jobs) * np.exp(-nu * minutes) * random.gamma(4, size=minutes.shape)
        flows *= 3000 / flows.sum()
        wages = wage * random.lognormal(0, 0.1, city.size)
        types[name] = {"flows": flows, "wages": wages, "beta": beta, "epsilon": epsilon, "nu": nu}
    return types


def inverted(city, types, params):
    flows = sum(each["flows"] for each in types.values())
    city = city.replace(workers=flows.sum(axis=0), residents=flows.sum(axis=1))
    given = {name: arsw.WorkerType(**each) for name, each in types.items()}
    return arsw.invert(city, params, types=given, flow_weight=1.0)


def over(top, bottom, otherwise=1.0):
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom != 0)


def solve(city, types, p, *, minutes=None, added=0.0, toll=0.0, tax=0.0, elasticity=0.0,
          budget=None, is_open=False, amenity=1.0, step=0.1, most=20_000):  # fmt: skip
    """Ratios of new to old, with types in rows, or None if the iteration does not settle."""
    flows, wage = (np.array([each[name] for each in types.values()]) for name in ("flows", "wages"))
    beta, epsilon, nu = (
        np.array([[each[name]] for each in types.values()]) for name in ("beta", "epsilon", "nu")
    )
    tastes = np.array(
        [[(t.get("taste_for") or {}).get(n, 0) for n in types] for t in types.values()]
    )
    old, area = np.asarray(city.travel_time), np.asarray(city.area)
    new, reach = old if minutes is None else minutes, np.isfinite(old)
    slower = np.subtract(new, old, out=np.zeros(old.shape), where=reach) + np.where(reach, added, 0)
    kept = 1 - toll / wage[:, None, :] * np.ones(flows.shape)
    pull = flows * kept ** epsilon[..., None] * np.exp(-nu[..., None] * slower)
    workers, residents, people = flows.sum(axis=1), flows.sum(axis=2), flows.sum(axis=(1, 2))
    pay, sigma = over(wage * workers, (wage * workers).sum(axis=0), 0.0), p.substitution or np.inf

    def spending(flows, wage, kept, dividend):
        homes = (1 - beta) * np.einsum("gij,gj->gi", flows * kept, wage) * (1 + dividend)
        return (1 - p.alpha) / p.alpha * (wage * flows.sum(axis=1)).sum(axis=0) + homes.sum(axis=0)

    def density(minutes, rate, people):
        return np.exp(-rate * minutes) @ (people.sum(axis=0) / area)

    spent = spending(flows, wage, 1.0, 0.0)
    x = {"price": 0 * area, "A": 0 * area, "B": 0 * wage, "premium": 0 * wage}
    x |= {"people": 0 * people, "dividend": 0.0}
    for _ in range(most):
        price, dividend = np.exp(x["price"]), x["dividend"]
        wage_hat = np.exp((x["A"] - (1 - p.alpha) * x["price"]) / p.alpha + x["premium"])
        home = (amenity * np.exp(x["B"]) / price ** (1 - beta)) ** epsilon
        raw = pull * home[:, :, None] * (wage_hat**epsilon)[:, None, :]
        growth = raw.sum(axis=(1, 2)) / people
        utility = (1 + dividend) * growth ** (1 / epsilon[:, 0])
        now = raw * (np.exp(x["people"]) / growth)[:, None, None]
        jobs, homes, earned = now.sum(axis=1), now.sum(axis=2), wage * wage_hat
        jobs_hat, bill = over(jobs, workers), spending(now, earned, kept, dividend)
        if sigma == 1:
            labour = np.prod(jobs_hat**pay, axis=0)
        else:
            total = (pay * jobs_hat ** (1 - 1 / sigma)).sum(axis=0)
            labour = np.where(total > 0, total, 1) ** (1 / (1 - 1 / sigma))
        take_home = np.einsum("gij,gj->", now * kept, earned)
        revenue = (bill * tax / (1 + tax)).sum() + (earned * jobs).sum() - take_home
        rents = [(each / (1 + elasticity)).sum() for each in (spent, bill / (1 + tax))]
        surplus = budget and revenue + budget[1] * (rents[1] - rents[0]) - budget[0]
        mix = over(homes, homes.sum(axis=0), 0.0) - over(residents, residents.sum(axis=0), 0.0)
        nearby = [
            np.log(over(density(new, rate, after), density(old, rate, before)))
            for rate, after, before in ((p.delta, jobs, workers), (p.rho, homes, residents))
        ]
        supply = price * (price / (1 + tax)) ** elasticity
        premium = -np.log(jobs_hat / labour) / sigma * (workers > 0)
        gaps = {
            "price": np.log(over(bill, spent * supply)) / (1 + elasticity),
            "A": p.lambda_ * nearby[0] - x["A"],
            "B": p.eta * nearby[1] + tastes @ mix - x["B"],
            "premium": (premium - x["premium"]) / (1 + epsilon.max() / sigma / 4),
            "people": np.log(utility) if is_open else -x["people"],
            "dividend": (surplus or 0) / take_home - dividend,
        }
        if max(np.abs(gap).max() for gap in gaps.values()) < 1e-11:
            return SimpleNamespace(
                floor_price=np.where(spent > 0, price, np.nan),
                utility=utility,
                population=np.exp(x["people"]),
                residents=over(homes, residents, np.nan),
                workers=over(jobs, workers, np.nan),
                wage=np.where(workers > 0, wage_hat, np.nan),
                dividend=dividend,
                revenue=revenue,
                rents=rents,
                flows=now,
            )
        x = {name: x[name] + step * gaps[name] for name in x}
    return None
