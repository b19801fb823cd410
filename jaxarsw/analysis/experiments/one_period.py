"""Experiments on one period: variants of the model, checks of methods, and where to build."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from ... import model_2010 as earlier
from ...city.equilibrium import counterfactual
from ...city.inversion import invert
from ...city.results import Changed, Inversion
from ...city.shock import Shock
from ...city.synthetic import with_rail_line
from ...errors import ConvergenceError
from ...estimation.gravity.districts import district_gravity
from ...progress import announce
from ..decomposition import decompose
from .setting import OUTCOMES, Findings, Setting, Skipped, require_data, under

_BOOM = "With 5% more productivity in the centre"
_LOCAL_SHARES = {
    "None": (0, 0),
    "At work": (0.2, 0),
    "At home": (0, 0.2),
    "Half and half": (0.1, 0.1),
}
NU = 0.07  # as in the supplement
_INVERTED = ["productivity", "amenity", "floor_space"]
BUDGET, STEPS = 0.05, 150
# A share that should be zero has no finite logit. A short memory keeps its steps from shrinking.
OPTIMISER = optax.adam(optax.cosine_decay_schedule(0.3, STEPS), b1=0.7, b2=0.9, eps=1e-14)


def _central(setting: Setting) -> np.ndarray:
    """The quarter of the blocks that is nearest the centre."""
    if setting.distance_km is None:
        raise Skipped("it needs distance under [experiments], or the blocks' x and y")
    require_data(setting.city, setting.without_spillovers)
    return setting.distance_km <= np.quantile(setting.distance_km, 0.25)


def _boom(setting: Setting) -> Shock:
    return Shock(np.where(_central(setting), 1.05, 1.0))


def _compare(setting: Setting, about: str, cases: Mapping[str, Changed]) -> Findings:
    km, central, rows, profiles = setting.distance_km, _central(setting), {}, {}
    rings = pd.qcut(km, 8, labels=False, duplicates="drop")
    for name, new in cases.items():
        after, before = (each.to_frame()[list(OUTCOMES)] for each in (new, new.baseline))
        inner = after[central].sum() / before[central].sum()
        rows[name] = {"utility_ratio": float(new.ratio("utility"))}
        rows[name] |= {f"central_{outcome}_ratio": ratio for outcome, ratio in inner.items()}
        ratios = after.groupby(rings).mean() / before.groupby(rings).mean()
        profiles[name] = ratios.set_axis(pd.Series(km).groupby(rings).mean())
    table = pd.DataFrame(rows).T.rename_axis("case")
    return Findings(f"{about}\n{table.to_string(float_format='{:.4f}'.format)}", table, profiles)


def elastic_supply(setting: Setting) -> Findings:
    """A central boom when floor space answers its price.

    Spillovers are off, since with them a very elastic city tips.
    """
    boom, base = _boom(setting), setting.base(setting.without_spillovers)
    builders = base.params.mu / (1 - base.params.mu)
    elasticities = {
        "Fixed": 0.0,
        "Elasticity 1": 1.0,
        "As builders would": builders,
        "As builders would, outside the centre": builders * ~_central(setting),
    }
    cases = {
        name: under(name, counterfactual, base, boom, floor_supply_elasticity=elasticity)
        for name, elasticity in elasticities.items()
    }
    return _compare(setting, f"{_BOOM}, and no spillovers", cases)


def regulation(setting: Setting) -> Findings:
    """Lifting or tightening the rules against commercial use in the centre."""
    central, city, about = _central(setting), setting.city, "From the city's own central wedge"
    require_data(city, setting.params)
    if np.all(np.asarray(city.wedge)[central] == 1):
        about = "From an assumed central wedge of 1.2"
        city = city.replace(wedge=np.where(central, 1.2, city.wedge))
    base, wedge = invert(city, setting.params), np.where(central, city.wedge, 1.0)
    factors = {"Lifted": 1 / wedge, "Halved": wedge**-0.5, "Doubled": wedge}
    cases = {name: under(name, counterfactual, base, Shock(wedge=f)) for name, f in factors.items()}
    return _compare(setting, f"{about}, changed in logs", cases)


def nontraded(setting: Setting) -> Findings:
    """A central boom when some spending is on local goods."""
    boom, given = _boom(setting), setting.city
    require_data(given, setting.params)
    jobs, homes = np.asarray(given.workers), np.asarray(given.residents)
    city = given.replace(workers=(jobs * homes.sum() / jobs.sum() + homes) / 2)

    def solved(work: float, home: float) -> Changed:
        params = setting.params.replace(nontraded_work=work, nontraded_home=home)
        return counterfactual(invert(city, params), boom)

    cases = {name: under(name, solved, *shares) for name, shares in _LOCAL_SHARES.items()}
    about = (
        f"{_BOOM}, and 20% spent locally.\nGoods bought at home need jobs beside every home, so "
        "half of all jobs are first moved there."
    )
    return _compare(setting, about, cases)


def model_2010(setting: Setting) -> Findings:
    """A central boom in the 2010 model and in the main one.

    Both have production spillovers only, so what differs is how people choose where to live.
    """
    boom, main = _boom(setting), setting.base(setting.params.replace(eta=0.0))
    models: dict[str, tuple[Callable[..., Changed], object]] = {
        "2010 model": (earlier.counterfactual, earlier.invert(setting.city, main.params)),
        "Main model": (counterfactual, main),
    }
    cases = {
        f"{name}, {closure}": under(f"{name}, {closure}", solve, base, boom, closure)
        for name, (solve, base) in models.items()
        for closure in ("open", "closed")
    }
    return _compare(setting, _BOOM, cases)


def gravity_aggregation(setting: Setting) -> Findings:
    """Gravity between districts, when it holds exactly between blocks."""
    if setting.district is None:
        raise Skipped("it needs districts under [experiments]: a column of the period's blocks")
    check = district_gravity(setting.city, setting.district, nu=NU)
    pairs = check.pairs.assign(log_commuters=np.log(check.pairs["commuters"]))
    within = pairs[["travel_time", "log_commuters"]]
    for _ in range(20):  # one sweep removes both effects only if every pair has commuters
        for end in ("from_id", "to_id"):
            within = within - within.groupby(pairs[end], observed=True).transform("mean")
    return Findings(str(check), check.to_frame().reset_index().assign(true_nu=NU), within)


def simultaneous(setting: Setting) -> Findings:
    """Simultaneous inversion beside the sequential one."""
    one, both = setting.base(), invert(setting.city, setting.params, method="simultaneous")
    first, second = (result.to_frame()[_INVERTED] for result in (one, both))
    table = pd.DataFrame({"largest_gap": np.abs(second / first - 1).max()}).rename_axis("field")
    steps = f"Steps: {one.steps} sequential and {both.steps} simultaneous"
    return Findings(f"{table}\n{steps}", table, (first, second))


def rail_line(setting: Setting) -> Findings:
    """Where the gain from a made-up rail line comes from."""
    if setting.city.x is None:
        raise Skipped("it needs the blocks' x and y")
    parts = decompose(setting.base(), Shock(travel_time=with_rail_line(setting.city)))
    return Findings(str(parts), parts.to_frame().reset_index(), parts.to_frame())


def welfare(shares: jax.Array, base: Inversion) -> jax.Array:
    """The ratio of utility, when each block gets this share of the budget."""
    added = shares * BUDGET * base.floor_space.sum()
    factor = 1 + added / jnp.where(base.floor_space > 0, base.floor_space, 1)
    return counterfactual(base, Shock(floor_space=factor)).ratio("utility")


welfare_and_slopes = jax.jit(jax.value_and_grad(welfare))


def evaluate(shares: jax.Array, base: Inversion) -> tuple[float, jax.Array]:
    ratio, slopes = welfare_and_slopes(shares, base)
    if not np.isfinite(ratio + slopes.sum()):
        raise ConvergenceError(
            "A plan has no equilibrium, or no derivative. Try finer blocks, or weaker spillovers."
        )
    return float(ratio), slopes


def best_plan(base: Inversion) -> tuple[jax.Array, list[float]]:
    """The best shares seen, and the welfare at each step from an even spread."""

    # A softmax spends the whole budget, and demolishes nothing.
    def spend(logits: jax.Array) -> jax.Array:
        return jax.nn.softmax(logits, where=base.floor_space > 0)

    logits = jnp.zeros(base.size)
    state, plans, path = OPTIMISER.init(logits), [], []
    for step in range(STEPS):
        if step % 25 == 0:
            announce(f"Step {step + 1} of {STEPS}")
        shares, pull_back = jax.vjp(spend, logits)
        ratio, slopes = evaluate(shares, base)
        plans.append(shares)
        path.append(ratio)
        updates, state = OPTIMISER.update(*pull_back(-slopes), state)
        logits = optax.apply_updates(logits, updates)
    return plans[int(np.argmax(path))], path


def floor_budget(setting: Setting) -> Findings:
    """Where to build: the floor space that raises welfare most, for a budget.

    It costs the same everywhere, and can go to any block in use. Adam climbs the gradient of
    utility, which passes through the equilibrium at every step.
    """
    base = setting.base()
    space, (best, path) = base.floor_space, best_plan(base)
    plans = {
        "even": (space > 0) / (space > 0).sum(dtype=float),
        "proportional": space / space.sum(),
        "best": best,
    }
    rows = {}
    for name, shares in plans.items():
        ratio, slopes = evaluate(shares, base)
        # At an optimum, no block has a better use for floor space than those that get it.
        spare = slopes[space > 0].max() / (shares @ slopes)
        rows[name] = {"utility_ratio": ratio, "best_use_over_mean": float(spare)}
    table = pd.DataFrame(rows).T.rename_axis("plan")
    report = table.to_string(float_format="{:.4f}".format)
    return Findings(f"With {BUDGET:.0%} more floor space\n{report}", table, (base, best, path))
