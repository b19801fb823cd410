"""The transport technology counterfactual (supplement A.6, Table A.18 and Figure A.9)."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...city.equilibrium import counterfactual
from ...city.results import Counterfactual, Equilibrium, workplace_pull
from ...city.shock import Shock
from ...errors import notice
from ...numerics.arrays import Vector, as_float64, safe_divide
from ...numerics.compiling.programs import program
from ...numerics.kernels.costs import Costs, scan_pair
from .setting import Findings, Setting, Skipped, under

ROWS = (
    "Minutes with cars, mean over pairs",
    "Minutes with cars, standard deviation",
    "Minutes without cars, mean over pairs",
    "Minutes without cars, standard deviation",
    "Minutes with cars, mean over the old commuters",
    "Minutes without cars, mean over the old commuters",
    "Employment, per cent of that with cars",
    "Output, per cent of that with cars",
    "Log change in floor prices, times 100, mean",
    "The same, where minutes rise by more than the median",
    "The same, in the other blocks",
    "Minutes without cars, mean over the new commuters",
)


def no_cars(setting: Setting) -> Findings:
    """No cars: everyone walks or takes public transport, and utility stays as it was."""
    if setting.minutes_without_cars is None:
        raise Skipped("it needs without_cars under [experiments]: a period with those travel times")
    shock = Shock(travel_time=setting.minutes_without_cars, check_times=False)
    results = {
        name: under(name, counterfactual, setting.base(params), shock, "open")
        for name, params in setting.models().items()
    }
    times = (setting.city.travel_time, shock.travel_time)
    rows = pd.DataFrame({name: _rows(new, *times) for name, new in results.items()})
    rows.index = pd.MultiIndex.from_tuples(enumerate(ROWS, 1), names=["row", "variable"])
    table = pd.DataFrame({name: _totals(r) / _totals(r.baseline) for name, r in results.items()})
    report = (
        f"{rows.to_string(float_format='{:.2f}'.format)}\n\n"
        f"Without cars, over with cars\n{table.to_string(float_format='{:.3f}'.format)}"
    )
    return Findings(report, table.rename_axis("ratio_of"), results, {"transport_technology": rows})


def _totals(city: Equilibrium) -> pd.Series:
    frame = city.to_frame()
    totals = {
        "Population": city.population,
        "Output": frame["output"].sum(),
        "Mean wage": np.average(frame["wage"], weights=frame["workers"]),
        "Mean floor price": np.average(frame["floor_price"], weights=frame["floor_space"]),
        "Utility": city.utility,
    }
    return pd.Series(totals, dtype=float)


def _rows(new: Counterfactual, with_cars: Costs, without: Costs | None) -> list[float]:
    old = new.baseline
    in_use = np.asarray(old.workers) + np.asarray(old.residents) > 0
    pulls = (workplace_pull(each)[0] for each in (old, new))
    given = as_float64((with_cars, without, old.params.nu, *pulls, 1.0 * in_use))
    pairs, *moments, before, held, after, lost = np.asarray(_by_home(*given)).T
    missing = int(in_use.sum() ** 2 - pairs @ in_use)
    if missing:
        notice(f"Rows 1 to 4 leave out {missing:,} pairs that cannot be reached in both cases.")
    share = np.average(lost, weights=old.residents)
    if share:
        notice(f"Row 6 leaves out the {share:.2%} of commuters whose trip can no longer be made.")
    means, squares = (np.array(moments) @ in_use / (pairs @ in_use)).reshape(2, 2)
    spreads = np.sqrt(np.maximum(squares - means**2, 0))
    homes, totals = np.asarray(old.residents), 100 * _totals(new) / _totals(old)
    counted = in_use & (pairs > 0)
    rise = (moments[1] - moments[0])[counted] / pairs[counted]
    change = pd.Series(100 * np.log(np.asarray(new.ratio("floor_price"))[counted]))
    is_treated = rise > np.median(rise)
    return [
        *(means[0], spreads[0], means[1], spreads[1]),
        np.average(before, weights=homes),
        homes @ held / (homes @ (1 - lost)),
        *totals[["Population", "Output"]],
        *(change.mean(), change[is_treated].mean(), change[~is_treated].mean()),
        np.average(after, weights=new.residents),
    ]


@program
def _by_home(
    first: Costs, second: Costs, nu: Array, old_pull: Vector, new_pull: Vector, in_use: Vector
) -> Array:
    """Sums over each home's pairs, and means over its commuters, with no matrix of flows."""

    def visit(_: None, rows: Array, minutes: tuple[Array, Array]) -> tuple[None, Array]:
        old, new = (jnp.where(jnp.isinf(each), 0, each) for each in minutes)
        counted = in_use * jnp.isfinite(minutes[0] + minutes[1])
        shares = []
        for pull, each in zip((old_pull, new_pull), minutes, strict=True):
            weights = pull * jnp.exp(-nu * each)
            shares.append(safe_divide(weights, weights.sum(axis=1, keepdims=True)))
        terms = [counted * each for each in (1, old, new, old**2, new**2)]
        terms += [shares[0] * old, shares[0] * new, shares[1] * new]
        terms.append(shares[0] * jnp.isinf(minutes[1]))
        return None, jnp.stack([term.sum(axis=1) for term in terms], axis=1)

    return scan_pair(visit, None, first, second)[1]
