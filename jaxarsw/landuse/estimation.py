"""The model against data: parameters from moments (B.2.4.5), and cities compared (B.2.5.4)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ..advice import option, worded
from ..defaults import LAND_USE_BOUNDS as BOUNDS
from ..display import Printed
from ..errors import ConvergenceError, InputError, first_few, notice
from ..inputs.labels import Names, Numbers, positions, require
from ..inputs.limits import whole_number
from ..numerics.least_squares import Box, Minimum, Progress, descend
from ..numerics.regression import has_clusters, influence_of, regress, sandwich
from ..result import Figure, Result, on_demand
from .economy import Economy
from .equilibrium import require_economy, solve_with_slopes
from .params import RANGES, Params, one_params
from .published import are_french, french_targets
from .results import Solution, year_weights

MAX_STARTS = 1_000
# What was observed, and its counterpart in the model: B.40, B.41 and Figure B.7.
COUNTERPARTS = {
    "wheat_yield": "theta_rural",
    "wage": "theta_urban",
    "area": "city_area",
}


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Printed, Result):
    """The result of `landuse.estimate`: the best of the searches that converged.

    Attributes:
        solution: The equilibria at the estimate.
        loss: The weighted sum of squared gaps between the model and the targets.
        free: The names of the parameters that were estimated.
        on_bound: The names of those that ended on a bound.
        moments: The targets, with the model's value beside each.
        starts: A row for each search: where it ended, its loss, and whether it converged.
        covariance: The covariance of the free parameters, which is NaN where `standard_errors` are.
    """

    solution: Solution
    loss: float
    free: tuple[str, ...]
    on_bound: tuple[str, ...]
    moments: pd.DataFrame
    starts: pd.DataFrame
    covariance: pd.DataFrame

    @property
    def params(self) -> Params:
        """All the parameters. Those that were not free keep their values from the start."""
        return self.solution.params

    def to_frame(self) -> pd.DataFrame:
        """One row for each free parameter."""
        rows = [(float(getattr(self.params, name)), name in self.on_bound) for name in self.free]
        table = pd.DataFrame(rows, pd.Index(self.free, name="parameter"), ["estimate", "on_bound"])
        if "standard_error" in self.moments:
            table.insert(1, "standard_error", list(self.standard_errors.values()))
        return table

    def summary(self) -> dict[str, object]:
        """The loss, the free parameters and the solution's summary, as plain Python values."""
        about = {"loss": self.loss, "free": list(self.free), "on_bound": list(self.on_bound)}
        return about | self.solution.summary()

    @property
    def converged(self) -> bool:
        """Always true, since an estimator that fails raises an error."""
        return True

    @property
    def standard_errors(self) -> dict[str, float]:
        """By free parameter, from the targets' own standard errors, taken to be independent.

        They are NaN if the targets have no column standard_error, as the published ones have not,
        and for a parameter on a bound, which the others then take as given.
        """
        return dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def plot(self) -> Figure:
        """A matplotlib figure of each target against the model's value."""
        return on_demand("report.landuse", "targets")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        agree = np.isclose(self.starts["loss"], self.loss, 1e-4, 1e-14) & self.starts["converged"]
        title = f"Loss {self.loss:.6g}, reached from {agree.sum()} of {len(self.starts)} starts"
        return title, self.to_frame()


def loss(solution: Solution, targets: pd.DataFrame | None = None) -> Array:
    """The weighted sum of squared gaps between the model and the targets (B.33).

    Args:
        solution: The result of `solve`.
        targets: A table of moment, year, value and weight. France's cities have Table B.4.

    Returns:
        One number, which JAX can differentiate through the solution.

    Raises:
        InputError: If a target has no value, an unknown moment, or a year outside the solution.
    """
    targets = _checked_targets(targets, solution.economy)
    gaps = _modelled(solution, targets) - targets["value"].to_numpy()
    return targets["weight"].to_numpy() @ gaps**2


def compare(solution: Solution, targets: pd.DataFrame | None = None) -> pd.DataFrame:
    """The targets, with the model's value beside each."""
    targets = _checked_targets(targets, solution.economy)
    return targets.assign(model=np.asarray(_modelled(solution, targets)))


def estimate(
    economy: Economy,
    targets: pd.DataFrame | None = None,
    start: Params | None = None,
    *,
    free: Sequence[str] = tuple(BOUNDS),
    bounds: Mapping[str, Sequence[float]] | None = None,
    starts: int = 4,
    seed: int = 0,
    max_steps: int = 400,
    progress: Progress = None,
) -> Estimate:
    """Minimise `loss` within bounds, from `start` and from points spread over the bounds.

    Args:
        economy: Productivities and population, by year.
        targets: A table of moment, year, value and weight, and perhaps each value's standard_error.
            France's cities have Table B.4.
        start: The first search's start, which also gives the parameters that are not free.
        free: The names of the parameters to estimate.
        bounds: The lowest and highest value of free parameters, by name. Those that are free by
            default have the appendix's bounds, and any other needs its own.
        starts: The number of searches, from 1 to 1,000.
        seed: The seed that places the starts after the first.
        max_steps: The most times that one search may solve the model.
        progress: Called with a line of text as the searches go on.

    Returns:
        The best of the searches that converged.

    Raises:
        InputError: If a target, a name or a bound cannot be used, or there are too few targets.
            For other cities than France's, also without targets, or on a default bound.
        ConvergenceError: If no search converges.
    """
    from scipy.stats import qmc

    require_economy(economy)
    start, targets = one_params(start), _checked_targets(targets, economy)
    names, box = _space(free, bounds or {})
    count = np.count_nonzero(targets["weight"])
    if count < len(names):
        raise InputError(
            f"{count} targets cannot pin down {len(names)} parameters. Add targets, or estimate "
            "fewer parameters."
        )
    starts, seed = whole_number("starts", starts, 1, MAX_STARTS), whole_number("seed", seed, 0)
    columns = [Params.names().index(name) for name in names]
    scale, data = np.sqrt(targets["weight"].to_numpy()), targets["value"].to_numpy()
    failures: list[ConvergenceError] = []

    def solve_at(point: Numbers) -> tuple[Solution, dict[str, np.ndarray]]:
        values = dict(zip(names, map(float, point), strict=True))
        return solve_with_slopes(economy, start.replace(**values))

    def evaluate(point: Numbers) -> tuple[np.ndarray, np.ndarray]:
        try:
            solution, slopes = solve_at(point)
        except ConvergenceError as error:
            failures.append(error)
            return np.full(len(data), np.nan), np.zeros((len(data), len(names)))
        gaps = np.asarray(_modelled(solution, targets)) - data
        rows = [
            slopes[name] if year is None else year_weights(economy.years, year) @ slopes[name]
            for name, year in _keys(targets)
        ]
        return scale * gaps, scale[:, None] * np.array(rows)[:, columns]

    spread = box.low + box.width * qmc.LatinHypercube(len(names), seed=seed).random(starts - 1)
    ends: list[Minimum] = []

    def say(line: str) -> None:
        if progress:
            progress(f"Start {len(ends) + 1} of {starts}. {line}")

    for point in [np.clip([getattr(start, name) for name in names], *box), *spread]:
        ends.append(descend(evaluate, point, box, max_steps, say))
    table = pd.DataFrame([np.asarray(end.point) for end in ends], columns=list(names)).assign(
        loss=[float(end.value) for end in ends],
        converged=[bool(end.converged) for end in ends],
        evaluations=[int(end.steps) for end in ends],
    )
    best = ends[_best(table, failures)]
    on_bound = tuple(name for name, hit in zip(names, best.on_bound, strict=True) if hit)
    stated = {"lambda_" if name == "lambda" else name for name in bounds or ()}
    borrowed = [name for name in on_bound if name not in stated]
    if borrowed and not are_french(economy.regions):
        fix = worded(python="bounds", command=option("free", f"{borrowed[0]}=LOW:HIGH"))
        ranges = ", ".join(
            f"{name} ({BOUNDS[name][0]:g} to {BOUNDS[name][1]:g})" for name in borrowed
        )
        raise InputError(
            f"The search ended on France's bounds for {ranges}, so the estimate is not your "
            f"country's. Give your own with {fix}."
        )
    if on_bound:
        notice(f"The estimate lies on a bound of {', '.join(on_bound)}.")
    jacobian, inside = evaluate(best.point)[1], ~np.asarray(best.on_bound)
    covariance = np.full((len(names),) * 2, np.nan)
    if np.linalg.matrix_rank(jacobian * box.width, rtol=1e-9) < len(names):
        notice("The targets do not pin down all the free parameters: other values fit as well.")
    elif "standard_error" in targets and inside.any():
        noise = scale * targets["standard_error"].to_numpy()
        covariance[np.ix_(inside, inside)] = sandwich(influence_of(jacobian[:, inside], noise))
    solution = solve_at(best.point)[0]
    tables = (compare(solution, targets), table, pd.DataFrame(covariance, names, names))
    return Estimate(solution, float(best.value), names, on_bound, *tables)


def _best(starts: pd.DataFrame, failures: list[ConvergenceError]) -> int:
    if starts["loss"].isna().all():
        raise ConvergenceError(f"No start has a finite loss. {failures[0] if failures else ''}")
    settled = starts["loss"][starts["converged"]]
    if settled.empty:
        raise ConvergenceError(
            f"The search did not converge from any start: the least loss is "
            f"{starts['loss'].min():.6g}. Allow more steps, or narrow the bounds."
        )
    failed = len(starts) - len(settled)
    if failed:
        notice(
            f"{failed} of {len(starts)} searches had no equilibrium or did not converge. The "
            f"least loss of all is {starts['loss'].min():.6g}."
        )
    return int(settled.idxmin())


def _keys(targets: pd.DataFrame) -> list[tuple[str, float | None]]:
    rows = zip(targets["moment"], targets["year"], strict=True)
    return [(name, None if pd.isna(year) else year) for name, year in rows]


def _modelled(solution: Solution, targets: pd.DataFrame) -> Array:
    return jnp.stack([solution.moment(*key) for key in _keys(targets)])


def require_french(economy: Economy) -> None:
    if not are_french(economy.regions):
        raise InputError(
            "The default targets are France's (Table B.4), and these are not its cities. Give "
            f"yours as {option('targets')}: a table of moment, year, value and weight."
        )


def _checked_targets(targets: pd.DataFrame | None, economy: Economy) -> pd.DataFrame:
    if targets is None:
        require_french(economy)
        table, first, last = french_targets(), economy.years[0], economy.years[-1]
        if not table["year"].between(first, last).all():
            raise InputError(
                f"The default targets are France's, from 1840 to 2020, but the economy runs from "
                f"{first} to {last}. Give your own targets."
            )
        return table
    if not isinstance(targets, pd.DataFrame) or not {"moment", "value"} <= set(targets):
        raise InputError("targets must be a data frame of moment, year, value and weight.")
    table = targets.assign(year=targets.get("year", np.nan), weight=targets.get("weight", 1.0))
    table = table[["moment", "year", "value", "weight"]].reset_index(drop=True)
    numbers = table[["value", "weight"]].apply(pd.to_numeric, errors="coerce").astype(float)
    if table.empty:
        raise InputError("There are no targets.")
    bad = ~np.isfinite(numbers).all(axis=1) | (numbers["weight"] < 0)
    if bad.any():
        name, year = _keys(table[bad])[0]
        raise InputError(
            f"The target {name}{f' in {year:g}' if year else ''} needs a finite value, and a "
            "weight of zero or more."
        )
    if "standard_error" in targets:
        errors = pd.to_numeric(targets["standard_error"], errors="coerce").to_numpy(float)
        require(errors, "standard_error", [tuple(table["moment"])], "zero or positive")
        numbers["standard_error"] = errors
    return table.assign(**numbers)


def _space(free: Sequence[str], bounds: Mapping[str, Sequence[float]]) -> tuple[Names, Box]:
    spelt = {"lambda": "lambda_"}
    names = tuple(
        dict.fromkeys(spelt.get(n, n) for n in ([free] if isinstance(free, str) else free))
    )
    given = {spelt.get(name, name): limits for name, limits in bounds.items()}
    unknown = [name for name in (*names, *given) if name not in RANGES]
    if unknown:
        raise InputError(f"There is no parameter {unknown[0]!r}. Use {', '.join(RANGES)}.")
    if not names:
        raise InputError("free is empty. Name the parameters to estimate.")
    idle = [name for name in given if name not in names]
    if idle:
        raise InputError(f"{idle[0]} has bounds, but is not free. Free it, or drop its bounds.")
    limits = [np.asarray((BOUNDS | given).get(name, ()), float) for name in names]
    for name, pair in zip(names, limits, strict=True):
        if pair.shape != (2,) or not pair[0] < pair[1] or not np.all(RANGES[name].holds(pair)):
            raise InputError(
                f"{name} needs a lower and a higher bound, each of them {RANGES[name].words}."
            )
    return names, Box(*np.transpose(limits))


def cross_section(solution: Solution, observed: pd.DataFrame) -> pd.DataFrame:
    """Regress observed yields, wages and city areas on the model's counterparts, in logs.

    Each regression has year effects, and standard errors clustered by city, which are NaN with
    under five cities.

    Args:
        solution: The result of `solve`.
        observed: A table of city, year and any of wheat_yield, wage and area, in any units and with
            gaps where they are unknown. A column wheat_share weights the yields.

    Returns:
        By outcome: the regressor, coefficient, standard_error and number of observations.

    Raises:
        InputError: If a column is missing, a city or a year is not in the model, or an outcome is
            known for fewer than three cities.
    """
    economy, outcomes = solution.economy, [name for name in COUNTERPARTS if name in observed]
    if not outcomes or not {"city", "year"} <= set(observed):
        raise InputError(f"observed needs city, year and one of {', '.join(COUNTERPARTS)}.")
    rows = {}
    for name in outcomes:
        table = paired(solution, observed, name)
        weights = table.get("wheat_share") if name == "wheat_yield" else None
        if weights is not None:
            table, weights = table[weights > 0], weights[weights > 0]
        cities = table["city"].nunique()
        if cities < 3:
            raise InputError(f"{name} is known for fewer than 3 of the {economy.size} cities.")
        logs = np.log(table[[name, "model"]])
        fit = regress(
            logs[name], logs[["model"]], table[["year"]], clusters=table["city"], weights=weights
        )
        is_known = has_clusters(cities, f"the number of cities that have {name}")
        error = fit.standard_errors["model"] if is_known else np.nan
        rows[name] = (COUNTERPARTS[name], fit.coefficients["model"], error, fit.observations)
    columns = ["regressor", "coefficient", "standard_error", "observations"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("outcome")


def paired(solution: Solution, observed: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows in which `name` is known, with the model's counterpart in that year."""
    economy, table = solution.economy, observed[observed[name].notna()]
    places = positions(table["city"], economy.regions, "The model has no city")
    bad = ~(np.isfinite(table[name]) & (table[name] > 0))
    if bad.any():
        raise InputError(f"{name} must be positive, but is not in {first_few(table['city'][bad])}.")
    values = np.asarray(solution.regions[COUNTERPARTS[name]])
    rows = zip(table["year"], places, strict=True)
    return table.assign(model=[year_weights(economy.years, y) @ values[:, at] for y, at in rows])
