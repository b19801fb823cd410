"""Fan's two nested least-squares estimators, for costs of trade and of migration."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array

from ..advice import option
from ..coefficients import Coefficients
from ..display import Printed
from ..errors import ConvergenceError, InputError, first_few, notice
from ..inputs.labels import spread
from ..numerics.arrays import Vector, as_float64, require_x64
from ..numerics.compiling.programs import program
from ..numerics.least_squares import Box, Progress, descend
from ..numerics.regression import influence_of, sandwich
from ..numerics.scaling import Margins, Scaled, scale
from ..result import Figure, on_demand
from .country import TERMS, Country, accounts_of, by_region, flow_matrix, one_country
from .equations import with_world
from .params import SERVICES, SKILLS, TRADED, Params, one_params

_MOST_ZEROS = 0.1  # of the flows
_BOUND = 20.0
_START = {"same_province": 0.5, "same_zone": 1.0, "other_zone": 1.5}


class TradeProblem(NamedTuple):
    terms: Array
    membership: Array
    output: Array
    spending: Array
    foreign_trade: Vector
    theta: Array
    port: Array

    @classmethod
    def of(cls, country: Country, params: Params) -> "TradeProblem":
        books = accounts_of(country)
        totals = (books.output[:SERVICES], books.spending[:SERVICES], books.foreign_trade)
        given = (np.stack(list(country.terms.values())), country.membership, *totals, params.theta)
        return cls._make([*as_float64(given), country.port])

    def scaled(self, coefficients: Vector) -> Scaled:
        """Each sector's technologies match output, and its border cost matches openness."""
        domestic = jnp.exp(-self.theta * jnp.tensordot(coefficients, self.terms, 1))
        inside, border = with_world(domestic, domestic[jnp.arange(len(domestic)), self.port])
        totals = (self.output, self.spending, self.foreign_trade)
        return lax.map(lambda x: scale(Margins(inside, x[0], x[1], border, x[2])), totals)

    def predict(self, coefficients: Vector) -> Vector:
        """Trade between provinces, then each region's exports, then its imports."""
        flows = self.scaled(coefficients).flows.sum(axis=0)
        provinces = self.membership.T @ flows[:-1, :-1] @ self.membership
        return jnp.concatenate([provinces.ravel(), flows[:-1, -1], flows[-1, :-1]])


class MigrationProblem(NamedTuple):
    terms: Array
    membership: Array
    workers: Vector
    origin: Vector
    epsilon: Array

    @classmethod
    def of(cls, country: Country, params: Params, skill: str) -> "MigrationProblem":
        if skill not in SKILLS:
            raise InputError(f"skill is {skill!r}, but must be 'low' or 'high'.")
        workers = by_region(country, f"workers_{skill}")
        origin = by_region(country, f"origin_{skill}", "zero or positive")
        ratio = workers.sum() / origin.sum()
        if not 0.8 < ratio < 1.25:
            raise InputError(
                f"workers_{skill} adds up to {ratio:.3g} times origin_{skill}. Both count the same "
                "people, where they work and where they come from."
            )
        if abs(ratio - 1) > 1e-6:
            notice(f"origin_{skill} is multiplied by {ratio:.6g}, to add up to workers_{skill}.")
        terms, epsilon = np.stack(list(country.terms.values())), params.epsilon[SKILLS.index(skill)]
        return cls._make(as_float64((terms, country.membership, workers, origin * ratio, epsilon)))

    def scaled(self, coefficients: Vector) -> Scaled:
        """Each region's real wage, with amenities, matches its workers."""
        kernel = jnp.exp(-self.epsilon * jnp.tensordot(coefficients, self.terms, 1))
        return scale(Margins(kernel.T, self.workers, self.origin))

    def predict(self, coefficients: Vector) -> Vector:
        """From each province to each region."""
        return (self.scaled(coefficients).flows @ self.membership).T.ravel()


Problem = TradeProblem | MigrationProblem


@program(quick=0)
def scaled_at(problem: Problem, coefficients: Vector) -> Scaled:
    return problem.scaled(coefficients)


@program(quick=0)
def log_predictions(problem: Problem, used: Array, coefficients: Vector) -> tuple[Vector, Array]:
    """With their Jacobian, which is implicit through the inner loops."""

    def logs(at: Vector) -> tuple[Vector, Vector]:
        values = jnp.log(problem.predict(at)[used])
        return values, values

    return jax.jacfwd(logs, has_aux=True)(coefficients)[::-1]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Printed, Coefficients):
    """The result of `estimate_trade_costs` or `estimate_migration_costs`.

    Attributes:
        title: Which costs were estimated.
        coefficients: Each term's effect on the log cost. Those of distance are per 1,000 km.
        covariance: Their covariance, which is robust to heteroskedasticity and takes the regions'
            totals and the parameters as exact.
        observed: The logs of the flows that were fitted.
        fitted: The model's logs of the same flows.
        evaluations: How many times the search evaluated the model.
        border_costs: For trade, the log cost from a port to the rest of the world, by sector.
        dropped: How many flows were left out, as zero_flows and missing_flows.
    """

    title: str
    coefficients: pd.Series
    covariance: pd.DataFrame
    observed: np.ndarray
    fitted: np.ndarray
    evaluations: int
    border_costs: pd.Series | None = None
    dropped: dict[str, int] = field(default_factory=dict)

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        errors = np.sqrt(np.diag(self.covariance))
        return self.coefficients, pd.Series(errors, self.coefficients.index)

    def to_frame(self) -> pd.DataFrame:
        """One row for each term, with its coefficient and standard error."""
        columns = {"coefficient": self.coefficients, "standard_error": self.standard_errors}
        return pd.DataFrame(columns).rename_axis("term")

    def summary(self) -> dict[str, object]:
        """The numbers of flows used and dropped, R squared and any border costs."""
        unexplained = np.mean((self.fitted - self.observed) ** 2) / self.observed.var()
        fit = {"observations": len(self.observed), "r_squared": float(1 - unexplained)}
        border = {} if self.border_costs is None else {"border_costs": dict(self.border_costs)}
        return {**fit, "dropped": dict(self.dropped), **border}

    def plot(self) -> Figure:
        """A matplotlib figure of observed against fitted flows."""
        return on_demand("report.migration", "cost_fits")({self.title: self})

    def _printed(self) -> tuple[str, pd.DataFrame]:
        count, share = len(self.observed), self.summary()["r_squared"]
        dropped = sum(self.dropped.values())
        lost = f" ({dropped:,} more dropped)" if dropped else ""
        return f"{self.title}: {count:,} flows{lost}, R-squared {share:.3f}", self.to_frame()


def observed_trade(country: Country) -> np.ndarray:
    provinces = flow_matrix(country.trade, "trade", "trade", (country.provinces, country.provinces))
    filled = country.replace(regions=country.regions.fillna({"exports": 0, "imports": 0}))
    names = ["exports", "imports"]
    foreign = np.stack([by_region(filled, name, "zero or positive") for name in names])
    foreign = np.where(country.regions[names].isna().T, np.nan, foreign)
    return np.append(provinces, foreign)


def observed_migrants(country: Country, skill: str) -> np.ndarray:
    table = country.migrants
    if isinstance(table, pd.DataFrame) and "skill" in table:
        unknown = set(table["skill"]) - set(SKILLS)
        if unknown:
            raise InputError(f"migrants has the skill {first_few(unknown)}. Use low and high.")
        table = table[table["skill"] == skill]
    elif table is not None:
        raise InputError("This needs a column skill in the table of migrants.")
    return flow_matrix(table, "migrants", "workers", (country.provinces, country.names)).ravel()


def estimate_trade_costs(
    country: Country,
    params: Params | None = None,
    *,
    max_steps: int = 100,
    progress: Progress = None,
    as_listed: bool = False,
) -> Fit:
    """Fit the logs of trade between provinces, and of regions' exports and imports.

    Flows that are zero or missing are left out, with a notice.

    Args:
        country: The data, with `sectors`, `trade` and `world_output`.
        params: The parameters, by default Fan's. Only theta matters.
        max_steps: The most times that the search may evaluate the model.
        progress: Called with a line of text as the search goes on.
        as_listed: Accept flows of which over a tenth are zero or missing, which biases costs down.

    Returns:
        The effects on the log trade cost, and each sector's border cost.

    Raises:
        InputError: If data are missing or in different units, or do not identify a term.
        ConvergenceError: If the regions' totals cannot be matched, or the search does not converge.
    """
    require_x64()
    problem = TradeProblem.of(one_country(country), one_params(params))
    flows, count = observed_trade(country), len(country.provinces)
    inside, foreign = flows[: count**2], flows[count**2 :]
    has_own = np.nansum(inside[:: count + 1]) > 0
    _require_units("trade", inside, problem.output[:, :-1].sum(), "regions' output", has_own)
    total, is_whole = problem.foreign_trade.sum(), np.mean(foreign > 0) > 0.9
    _require_units("exports and imports", foreign, total, "what openness implies", is_whole)
    if not as_listed:
        _require_few_zeros("trade", inside)
    fit = _fit("Trade costs", problem, flows, country, max_steps, progress)
    log_border = scaled_at(problem, fit.coefficients.to_numpy()).log_border
    return replace(fit, border_costs=pd.Series(np.asarray(-log_border / problem.theta), TRADED))


def estimate_migration_costs(
    country: Country,
    skill: str,
    params: Params | None = None,
    *,
    max_steps: int = 100,
    progress: Progress = None,
    as_listed: bool = False,
) -> Fit:
    """Fit the logs of workers by province of origin and region of work.

    Flows that are zero or missing are left out, with a notice.

    Args:
        country: The data, with `migrants`.
        skill: "low" or "high".
        params: The parameters, by default Fan's. Only rho and this skill's shape matter.
        max_steps: The most times that the search may evaluate the model.
        progress: Called with a line of text as the search goes on.
        as_listed: Accept flows of which over a tenth are zero or missing, which biases costs down.

    Returns:
        The effects on the log cost of migration.

    Raises:
        InputError: If data are missing or in different units, or do not identify a term.
        ConvergenceError: If the regions' totals cannot be matched, or the search does not converge.
    """
    require_x64()
    problem = MigrationProblem.of(one_country(country), one_params(params), skill)
    flows = observed_migrants(country, skill)
    has_own = np.nansum(flows * country.membership.T.ravel()) > 0
    _require_units("migrants", flows, problem.workers.sum(), f"workers_{skill}", has_own)
    if not as_listed:
        _require_few_zeros(f"migrants of {skill} skill", flows)
    return _fit(f"Migration costs, {skill} skill", problem, flows, country, max_steps, progress)


def _require_units(
    name: str, flows: np.ndarray, total: Array, other: str, is_whole: np.bool_
) -> None:
    """Costs would otherwise bend to absorb the difference."""
    ratio = np.nansum(flows) / float(total)
    if ratio > 3 or (is_whole and ratio < 1 / 3):
        raise InputError(f"The total of {name} is {ratio:.3g} times {other}. Use the same units.")


def _require_few_zeros(name: str, flows: np.ndarray) -> None:
    share = np.mean(~(flows > 0))
    if _MOST_ZEROS < share < 1:
        raise InputError(
            f"{share:.0%} of the flows of {name} are zero or missing. Logs are fitted, so these "
            "are left out, which biases the costs down. Merge small regions, or give "
            f"{option('as_listed', True)} to fit the positive flows alone."
        )


def starting_point(country: Country) -> np.ndarray:
    return np.array([_START.get(name, 0.0) for name in country.terms])


def _fit(
    title: str,
    problem: Problem,
    flows: np.ndarray,
    country: Country,
    max_steps: int,
    progress: Progress,
) -> Fit:
    names, used = list(country.terms), np.flatnonzero(flows > 0)
    if len(used) <= len(names):
        raise InputError(f"{title}: {len(used)} positive flows are too few for {len(names)} terms.")
    zeros, missing = int(np.sum(flows == 0)), int(np.isnan(flows).sum())
    if zeros or missing:
        notice(
            f"{title}: {zeros + missing:,} of {len(flows):,} flows are zero or missing, and are "
            f"left out, since their logs are fitted: {zeros:,} are zero, and {missing:,} have no "
            "row or an empty cell."
        )
    observed, bound = np.log(flows[used]), jnp.full(len(names), _BOUND)

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, jacobian = jax.device_get(log_predictions(problem, used, point))
        return logs - observed, jacobian

    best = descend(evaluate, starting_point(country), Box(-bound, bound), max_steps, progress)
    if not np.isfinite(best.value):
        raise ConvergenceError(
            f"{title}: the regions' totals cannot be matched, even at the start. Check their "
            "units, and that openness is within reach."
        )
    gaps, jacobian = evaluate(np.asarray(best.point))
    _require_identified(title, jacobian, names, zeros + missing)
    if not best.converged or best.on_bound.any():
        raise ConvergenceError(
            f"{title}: the search did not converge. After {int(best.steps)} evaluations the sum "
            f"of squares is {float(best.value):.6g}. Check the flows' units, or allow more steps."
        )
    shift = gaps.mean()
    if abs(shift) > 1:
        raise InputError(
            f"{title}: the fitted flows are {np.exp(shift):.3g} times the data. Give the flows in "
            "the units of the regions' totals."
        )
    robust = sandwich(influence_of(jacobian, gaps), parameters=len(names))
    covariance = pd.DataFrame(robust, names, names)
    coefficients = pd.Series(np.asarray(best.point), names)
    fitted, dropped = observed + gaps, {"zero_flows": zeros, "missing_flows": missing}
    return Fit(title, coefficients, covariance, observed, fitted, int(best.steps), dropped=dropped)


def _require_identified(title: str, jacobian: np.ndarray, names: list[str], dropped: int) -> None:
    _, sizes, directions = np.linalg.svd(jacobian, full_matrices=False)
    if sizes[-1] < 1e-8 * sizes[0]:
        flat = np.array(names)[np.abs(directions[-1]) > 0.1]
        more = f" The {dropped:,} that are zero or missing cannot be used." if dropped else ""
        raise InputError(
            f"{title}: these flows do not pin down the effect of {first_few(flat)}.{more}"
        )


Costs: TypeAlias = Fit | Mapping[str, float] | pd.Series


def coefficients_of(costs: Costs, country: Country) -> np.ndarray:
    """In the order of the country's terms."""
    given = costs.coefficients if isinstance(costs, Fit) else pd.Series(costs)
    unknown = [name for name in given.index if name not in TERMS]
    if unknown:
        raise InputError(f"Costs have no term {unknown[0]!r}. Use {', '.join(TERMS)}.")
    return np.asarray(spread(given, "The coefficient", [tuple(country.terms)], "finite"))
