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


def inverted(city, types, params, flow_weight=1.0):
    flows = sum(each["flows"] for each in types.values())
    city = city.replace(workers=flows.sum(axis=0), residents=flows.sum(axis=1))
    given = {name: arsw.WorkerType(**each) for name, each in types.items()}
    return arsw.invert(city, params, types=given, flow_weight=flow_weight)


def over(top, bottom, otherwise=1.0):
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom != 0)


def problem(city, types, p, *, minutes=None, added=0.0, toll=0.0, tax=0.0, elasticity=0.0,
            budget=None, is_open=False, amenity=1.0, productivity=1.0):  # fmt: skip
    """All that the solver needs. Each array has an axis of types, and then one or two of blocks."""
    flows, wage = (np.array([each[name] for each in types.values()]) for name in ("flows", "wages"))
    beta, epsilon, nu = (
        np.array([[each[name]] for each in types.values()]) for name in ("beta", "epsilon", "nu")
    )
    old, area = np.asarray(city.travel_time), np.asarray(city.area)
    new, reach = old if minutes is None else minutes, np.isfinite(old)
    slower = np.subtract(new, old, out=np.zeros(old.shape), where=reach) + np.where(reach, added, 0)
    kept = 1 - toll / wage[:, None, :] * np.ones(flows.shape)
    pull = flows * kept ** epsilon[..., None] * np.exp(-nu[..., None] * slower)
    workers, residents = flows.sum(axis=1), flows.sum(axis=2)
    homes = (1 - beta) * np.einsum("gij,gj->gi", flows, wage)
    near = [
        np.exp(-rate * new) / area / (total + (total == 0))[:, None] + np.diag(total == 0)
        for rate, people in ((p.delta, workers), (p.rho, residents))
        for total in [np.exp(-rate * old) @ (people.sum(axis=0) / area)]
    ]
    arrays = {
        "beta": beta, "epsilon": epsilon, "wage": wage, "workers": workers, "residents": residents,
        "pull": pull, "kept": pull * kept, "near_jobs": near[0][None], "near_homes": near[1][None],
        "tastes": [[(t.get("taste_for") or {}).get(n, 0) for n in types] for t in types.values()],
        "people": flows.sum(axis=(1, 2))[:, None],
        "pay": over(wage * workers, (wage * workers).sum(axis=0), 0.0),
        "mix": over(residents, residents.sum(axis=0), 0.0),
        "spent": ((1 - p.alpha) / p.alpha * wage * workers + homes).sum(axis=0),
        "alpha": p.alpha, "lambda_": p.lambda_, "eta": p.eta,
        "inverse": 1 / (p.substitution or np.inf), "is_open": is_open,
        "has_budget": budget is not None, "cost": (budget or (0, 0))[0],
        "owned": (budget or (0, 0))[1],
    }  # fmt: skip
    given = {"tax": tax, "supply": elasticity, "amenity": amenity, "productivity": productivity}
    arrays |= {name: np.asarray(value) * np.ones(city.size) for name, value in given.items()}
    return {name: np.atleast_2d(np.asarray(value, float)) for name, value in arrays.items()}


def stacked(problems):
    return SimpleNamespace(**{n: np.array([each[n] for each in problems]) for n in problems[0]})


def no_change(c):
    like = {"price": c.spent, "A": c.spent, "B": c.wage, "premium": c.wage}
    return {name: 0 * each for name, each in (like | {"people": c.people, "d": c.cost}).items()}


def conditions(c, x):
    """The gap in each unknown of `x`, and the outcomes there. Cities lie along the first axis."""

    def times(matrix, vector):
        return (matrix @ vector[..., None])[..., 0]

    def total(values, axis=(1, 2)):
        return values.sum(axis=axis, keepdims=True)

    price, power = np.exp(x["price"]), 1 - c.inverse
    wage = (c.productivity * np.exp(x["A"]) / price ** (1 - c.alpha)) ** (1 / c.alpha)
    wage = wage * np.exp(x["premium"])
    home = (c.amenity * np.exp(x["B"]) / price ** (1 - c.beta)) ** c.epsilon
    omega, earned = wage**c.epsilon, c.wage * wage
    homes = home * times(c.pull, omega)
    growth = total(homes, 2) / c.people
    utility, scale = (1 + x["d"]) * growth ** (1 / c.epsilon), np.exp(x["people"]) / growth
    homes, jobs = scale * homes, scale * omega * times(c.pull.swapaxes(2, 3), home)
    income, jobs_hat = scale * home * times(c.kept, omega * earned), over(jobs, c.workers)
    bill = total((1 / c.alpha - 1) * earned * jobs + (1 - c.beta) * (1 + x["d"]) * income, 1)
    log_hat, safe = np.log(jobs_hat), np.where(power == 0, 1, power)
    ces = np.log(total(c.pay * jobs_hat**safe, 1) + (total(c.pay, 1) == 0)) / safe
    labour = np.where(power == 0, total(c.pay * log_hat, 1), ces)
    revenue = total(bill * c.tax / (1 + c.tax)) + total(earned * jobs) - total(income)
    rents = [total(each / (1 + c.supply)) for each in (c.spent, bill / (1 + c.tax))]
    surplus = c.has_budget * (revenue + c.owned * (rents[1] - rents[0]) - c.cost)
    nearby = [times(c.near_jobs, total(jobs, 1)), times(c.near_homes, total(homes, 1))]
    nearby = [np.log(each + (each == 0)) for each in nearby]
    mix = over(homes, total(homes, 1), 0.0) - c.mix
    premium = np.where(jobs > 0, -c.inverse * (log_hat - labour), 0)
    gaps = {
        "price": np.log(over(bill, c.spent * price * (price / (1 + c.tax)) ** c.supply)),
        "A": c.lambda_ * nearby[0] - x["A"],
        "B": c.eta * nearby[1] + c.tastes @ mix - x["B"],
        "premium": (premium - x["premium"]) / (1 + c.epsilon.max(1, keepdims=True) * c.inverse),
        "people": np.where(c.is_open, np.log(utility), -x["people"]) / (1 + c.inverse),
        "d": surplus / total(income) - x["d"],
    }
    return gaps, {
        "floor_price": np.where(c.spent > 0, price, np.nan)[:, 0],
        "utility": utility[..., 0],
        "population": np.exp(x["people"])[..., 0],
        "residents": over(homes, c.residents, np.nan),
        "workers": over(jobs, c.workers, np.nan),
        "wage": np.where(c.workers > 0, wage, np.nan),
        "dividend": x["d"].ravel(),
        "revenue": revenue.ravel(),
        "rents": np.hstack(rents)[..., 0],
        "home": scale * home,
        "omega": omega,
    }


def solve_many(problems, most=100_000, tolerance=1e-11):
    """For each, the ratios of new to old with types in rows, or None if it does not settle."""
    c, ends = stacked(problems), [None] * len(problems)
    x, c.number = no_change(c), np.arange(len(problems))
    dislike = np.maximum(-c.lambda_, 0) / c.alpha + np.maximum(-c.eta, 0)
    dislike = dislike + np.abs(c.tastes).sum(2, keepdims=True) / 2
    stiffness = 1 + c.supply + (1 + c.epsilon) * (1 / c.alpha - c.beta + dislike)
    c.step = 1 / stiffness.max(axis=(1, 2))
    for _ in range(most):
        with np.errstate(all="ignore"):  # a city may run away
            gaps, found = conditions(c, x)
        worst = np.max([np.abs(gap).max(axis=(1, 2)) for gap in gaps.values()], axis=0)
        step = np.minimum(c.step, 0.02 / (worst + 1e-300))[:, None, None]
        x = {name: x[name] + step * gaps[name] for name in x}
        for at in np.flatnonzero(worst < tolerance):
            end = ends[c.number[at]] = SimpleNamespace(**{n: v[at] for n, v in found.items()})
            end.flows = c.pull[at] * end.home[:, :, None] * end.omega[:, None, :]
        going = (worst >= tolerance) & (np.abs(x["people"]).max(axis=(1, 2)) < 30)
        if not going.any():
            break
        if not going.all():
            c = SimpleNamespace(**{name: value[going] for name, value in vars(c).items()})
            x = {name: value[going] for name, value in x.items()}
    return ends


def solve(city, types, p, most=100_000, **shock):
    return solve_many([problem(city, types, p, **shock)], most)[0]
