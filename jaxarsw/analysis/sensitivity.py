"""How a counterfactual responds to parameters, data and shocks, as labelled tables."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Literal, cast

import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from .. import display
from ..city.assumed import NEED_AREAS, NO_AREAS
from ..city.data import with_names
from ..city.equilibrium import MAX_STEPS
from ..city.pairs import costs_at
from ..city.parts.budget import Budget
from ..city.parts.core import welfare_of
from ..city.results import RATIOS, Counterfactual, Inversion
from ..city.shock import Shock, with_budget
from ..errors import ConvergenceError, InputError, first_few
from ..inputs.labels import positions
from ..inputs.limits import TOLERANCE, whole_number
from .linearisation import Inputs, SolvedShock
from .outcomes import Outcome, Wanted, all_finite
from .stability import Stability, stability_of
from .time_slopes import Products, slopes_by_time, time_kernels
from .uncertainty import Uncertain, covariance_of, draw_parameters, solve_draws, with_draws

Several = Wanted | Sequence[Wanted] | Mapping[str, Wanted]

ENDS = ["from_id", "to_id"]
CHANNELS = ("commuting", "production_spillovers", "residential_spillovers")

MOST_DRAWS = 100_000
_NO_GAIN = 1e-8  # a smaller one is the solver's rounding


class Sensitivity:
    """Solves `counterfactual(base, shock, closure)` once, and tabulates its derivatives.

    An outcome is a field's name, which stands for its ratio of new to old, or a function of the
    result. The default is "utility" in a closed city, and "population" in an open one. A variant's
    column that the baseline lacks stands for its level. A type's outcomes are such as
    "utility_low". The single numbers of types and of the shock are parameters, such as low.nu,
    budget.cost and RentTax.rate.

    Args:
        base: The result of `invert`.
        shock: What changes. Without one, the derivatives are taken at the observed city.
        closure: "closed" keeps the population, and "open" keeps utility.
        floor_supply_elasticity: How floor space responds to its price: one number, or one for each
            block.
        budget: The same as the shock's `budget`.
        reinvert: Whether the observed city is inverted again when a parameter changes. If not, the
            fundamentals stay as they are, and the city before the shock is solved again.
        tolerance: The largest residual of the equilibrium conditions that is accepted.
        max_steps: The most steps that one solve may take.
        progress: Called with a line of text at each stage of the work.

    Raises:
        InputError: If `base` is not an inversion, or the shock does not fit it.
        ConvergenceError: If the counterfactual is not found.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(40)
        >>> base = arsw.invert(city)
        >>> shock = arsw.Shock(travel_time=0.9 * city.travel_time)
        >>> table = arsw.Sensitivity(base, shock).elasticities("utility")
        >>> bool(table.loc["nu", "gain_elasticity"] > 0)
        True
    """

    def __init__(
        self,
        base: Inversion,
        shock: Shock | None = None,
        closure: Literal["closed", "open"] = "closed",
        *,
        floor_supply_elasticity: ArrayLike = 0.0,
        budget: Budget | None = None,
        reinvert: bool = True,
        tolerance: float = TOLERANCE,
        max_steps: int = MAX_STEPS,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        if not isinstance(base, Inversion):
            raise InputError("Sensitivity starts from an observed city: pass it invert(city).")
        shock, limits = with_budget(shock, budget), (tolerance, max_steps)
        if base.modes is not None:
            raise InputError(
                "Sensitivity cannot fit the choice of mode again. For a city with modes, invert it "
                "at other parameters or another nest, or use jax.grad on `counterfactual`."
            )
        if not reinvert and base.traffic is not None:
            raise InputError(
                "The observed traffic fits only the observed city, so leave reinvert on."
            )
        supply = floor_supply_elasticity
        self._solved, self._result = SolvedShock.of(base, shock, closure, supply, limits)
        self._parameters = list(self._solved.names)
        self._reinvert, self._progress = bool(reinvert), progress or (lambda _: None)
        self._changes: dict[str, Counterfactual] = {}
        self._gradients: dict[str, tuple[Inputs, Products]] = {}

    @property
    def result(self) -> Counterfactual:
        """The counterfactual itself."""
        return self._result

    def elasticities(
        self,
        outcome: Wanted | None = None,
        by: Literal["parameters", "data", "shock"] = "parameters",
    ) -> pd.DataFrame:
        """Per cent changes in an outcome, for 1% more of each input.

        Args:
            outcome: A name, or a function of the counterfactual. By parameters, it may have a value
                for each block.
            by: "parameters", the observed "data" of each block, or each block's factors in the
                "shock".

        Returns:
            A row for each parameter, or for each block where the outcome or the input is by block.
            By parameters, `gain_elasticity` is that of a named ratio less 1, and `elasticity` that
            of the ratio itself, which is far smaller.

        Raises:
            InputError: If the outcome is unknown, or is by block where one number is needed.
            ConvergenceError: If a derivative is not found, as at a tipping point.
        """
        if by not in ("parameters", "data", "shock"):
            raise InputError(f"by is {by!r}, but must be 'parameters', 'data' or 'shock'.")
        if by == "data" and not self._reinvert:
            raise InputError("Data act through the inversion, so they need reinvert=True.")
        chosen, values = self._outcome(outcome), np.asarray(self._solved.point())
        level = np.where(chosen.value == 0, np.nan, chosen.value)
        if by != "parameters":
            slopes = getattr(self._gradient(outcome)[0], by)
            names = (
                self._solved.observed_columns() if by == "data" else self._solved.shock_columns()
            )
            return self._table({name: np.asarray(slopes[name]) / level for name in names})
        if chosen.value.ndim:
            pairs = zip(self._parameters, values, strict=True)
            return self._table(
                {name: value * chosen.slope(self._change(name)) / level for name, value in pairs}
            )
        slopes = np.asarray(self._gradient(outcome)[0].parameters)
        if "area" in self.result.assumed:
            slopes = np.where(np.isin(self._parameters, NEED_AREAS), np.nan, slopes)
        columns = {"value": values}
        if chosen.is_ratio:  # whose gain is its excess over 1
            gain = np.where(abs(chosen.value - 1) > _NO_GAIN, chosen.value - 1, np.nan)
            columns["gain_elasticity"] = values * slopes / gain
        columns |= {"derivative": slopes, "elasticity": values * slopes / level}
        return self._table(columns, pd.Index(self._parameters, name="parameter"))

    def floor_space_values(self, outcome: Wanted | None = None) -> pd.DataFrame:
        """What one more unit of floor space adds to an outcome, in each block that has any.

        Args:
            outcome: A name, or a function of the counterfactual that gives one number.

        Returns:
            By block: floor_space, floor_price, and the value in units of the outcome.

        Raises:
            InputError: If the city has no floor prices, or the outcome is not one number.
            ConvergenceError: If a derivative is not found, as at a tipping point.
        """
        if "floor_price" in self.result.assumed:
            raise InputError(
                "Without floor prices there is no unit of floor space to value. Give the city its "
                "prices, or use elasticities(by='shock') for the effect of 1% more floor space."
            )
        new, slopes = self.result, self._gradient(outcome)[0].shock["floor_space"]
        value = np.asarray(slopes) / np.where(new.floor_space > 0, new.floor_space, np.nan)
        return self._table(
            {"floor_space": new.floor_space, "floor_price": new.floor_price, "value": value}
        )

    def link_values(
        self, links: pd.DataFrame | Sequence[tuple[str, str]], outcome: Wanted | None = None
    ) -> pd.DataFrame:
        """What a minute saved adds to an outcome, from the first block of each pair to the second.

        Args:
            links: A list of pairs of ids, or a table with the columns from_id and to_id.
            outcome: A name, or a function of the counterfactual that gives one number.

        Returns:
            By pair: its minutes, the value in units of the outcome, and the parts of that value
            that come through commuting and through each spillover.

        Raises:
            InputError: If an id is unknown, or the outcome is not one number.
            ConvergenceError: If a derivative is not found, as at a tipping point.
        """
        if self.result.traffic is not None:
            raise InputError(
                "With traffic, times come from the roads. `appraise` values each link."
            )
        ids = self.result.index
        homes, works = _positions(links, ids)
        gradient, vectors = self._gradient(outcome)
        economy = self._solved.economy()
        minutes = costs_at(economy.travel.minutes, homes, works)
        kernels = time_kernels(economy, self.result)
        parts = -slopes_by_time(kernels, vectors, gradient.offsets, homes, works)
        columns = {"travel_time": minutes, "value": parts.sum(axis=0)}
        index = pd.MultiIndex.from_arrays([ids[homes], ids[works]], names=ENDS)
        return self._table(columns | dict(zip(CHANNELS, parts, strict=True)), index)

    def intervals(
        self,
        covariance: Uncertain,
        outcomes: Several | None = None,
        *,
        level: float = 0.95,
        draws: int = 0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Confidence intervals by the delta method and, to check them, from random draws.

        Args:
            covariance: The result of `estimate`, `gravity` or `epsilon_from_wages`; results of
                `gravity` by type of worker; or a table labelled with parameters on both sides.
            outcomes: One outcome, a list, or a dictionary by label. The default is welfare, each
                type's too, and each block's four ratios.
            level: The confidence level, between 0 and 1.
            draws: The number of draws of the parameters at which the model is solved again.
            seed: The seed of those draws.

        Returns:
            By outcome and block: value, standard_error, lower and upper, and what any draws give.

        Raises:
            InputError: If the covariance is not valid, or belongs to other parameters.
            ConvergenceError: If a derivative is not found, as at a tipping point.
        """
        covariance = covariance_of(covariance, self._solved)
        check_interval_options(level, draws, seed)
        if draws and self.result.traffic is not None:
            raise InputError(
                "Draws are not solved with traffic. Use the delta method, with no draws."
            )
        if "area" in self.result.assumed and np.any(
            np.diag(covariance)[covariance.index.isin(NEED_AREAS)]
        ):
            raise InputError(f"The covariance lets spillovers vary. {NO_AREAS}")
        chosen, tails = self._outcomes(outcomes), [(1 - level) / 2, (1 + level) / 2]
        # One gradient serves a figure for the whole city, and spares compiling the forward program.
        in_reverse = all(each.is_stored and not each.value.ndim for each in chosen.values())
        tables = {}
        for label, outcome in chosen.items():
            if in_reverse:
                gradient = np.asarray(self._gradient(outcome.name)[0].parameters)
                slopes = gradient[None, [self._parameters.index(name) for name in covariance.index]]
            else:
                slopes = np.column_stack([outcome.slope(self._change(n)) for n in covariance.index])
            error = np.sqrt(np.abs(np.sum(slopes @ covariance.to_numpy() * slopes, axis=1)))
            lower, upper = (outcome.value + z * error for z in map(NormalDist().inv_cdf, tails))
            tables[label] = pd.DataFrame(
                {"value": outcome.value, "standard_error": error, "lower": lower, "upper": upper},
                self.result.index if outcome.value.ndim else [""],
            )
        table = pd.concat(tables, names=["outcome", "id"])
        if draws:
            points = draw_parameters(self._solved.parameters(), covariance, int(draws), int(seed))
            solved = solve_draws(
                self._solved, points, [*chosen.values()], self._reinvert, self._progress
            )
            table = with_draws(table, *solved, tails)
        return with_names(table.assign(reinverted=self._reinvert), self.result)

    def stability(self) -> Stability:
        """The stability of `result`. Derivatives say little about a city that is near tipping.

        Returns:
            What `jaxarsw.stability` gives for this shock, without solving for it again.

        Raises:
            ConvergenceError: If the leading eigenvalue is not found.
        """
        return stability_of(self._solved, 0, 0, self._progress)

    def __repr__(self) -> str:
        treatment = "inverted again" if self._reinvert else "held fixed"
        return f"{self.result}\nWhen a parameter changes, fundamentals are {treatment}."

    def _repr_html_(self) -> str:
        title, *_, treatment = repr(self).splitlines()
        return display.html(title, display.facts(self.result.headlines()), notes=[treatment])

    def _outcome(self, outcome: Wanted | None) -> Outcome:
        return Outcome.of(outcome, self._solved.new)

    def _outcomes(self, wanted: Several | None) -> dict[str, Outcome]:
        wanted = usual_outcomes(self.result) if wanted is None else wanted
        if isinstance(wanted, Mapping):
            listed = [(label, self._outcome(outcome)) for label, outcome in wanted.items()]
        else:
            several = list(wanted) if isinstance(wanted, list | tuple) else [cast(Wanted, wanted)]
            listed = [(outcome.name, outcome) for outcome in map(self._outcome, several)]
        if not listed or len(dict(listed)) < len(listed):
            raise InputError("Give at least one outcome. If two share a name, use a dictionary.")
        return dict(listed)

    def _gradient(self, wanted: Wanted | None) -> tuple[Inputs, Products]:
        outcome = self._outcome(wanted)
        # A function may read variables that have changed since, so only names are remembered.
        if not callable(wanted) and outcome.name in self._gradients:
            return self._gradients[outcome.name]
        weights = outcome.weights()
        self._progress(f"Differentiating {outcome.name}")
        gradient = _finite(self._solved.reverse(weights, self._reinvert), f"of {outcome.name}")
        if not callable(wanted):
            self._gradients[outcome.name] = gradient
        return gradient

    def _change(self, parameter: str) -> Counterfactual:
        if parameter not in self._changes:
            self._progress(f"Differentiating by {parameter}")
            change = self._solved.forward(parameter, self._reinvert)
            self._changes[parameter] = _finite(change, f"by {parameter}")
        return self._changes[parameter]

    def _table(
        self, columns: Mapping[str, ArrayLike], index: pd.Index | None = None
    ) -> pd.DataFrame:
        # Adding zero turns -0.0 into 0.0.
        arrays = {name: np.asarray(column) + 0.0 for name, column in columns.items()}
        table = pd.DataFrame(arrays, self.result.index if index is None else index)
        table = table.assign(reinverted=self._reinvert)
        return with_names(table, self.result) if index is None else table


def usual_outcomes(result: Counterfactual) -> list[str]:
    welfare = welfare_of(result)
    return [welfare, *(f"{welfare}_{kind}" for kind in result.types), *RATIOS]


def check_interval_options(level: float, draws: int, seed: int) -> None:
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but must lie between 0 and 1, as in 0.95.")
    whole_number("draws", draws, 0, MOST_DRAWS)
    whole_number("seed", seed, 0)
    if draws == 1:
        raise InputError("One draw gives no interval. Ask for some hundreds, or for 0.")


def _finite(derivative: PyTree, which: str) -> PyTree:
    if not all_finite(derivative):
        raise ConvergenceError(
            f"The derivative {which} could not be found: its linear solve did not converge. "
            "The city may be at a tipping point, which the stability report would show."
        )
    return derivative


def _positions(
    links: pd.DataFrame | Sequence[tuple[str, str]], ids: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(links, pd.DataFrame):
        table = links.reset_index()
        links = table[ENDS] if {*ENDS} <= {*table.columns} else ()
    pairs = np.asarray(links, dtype=object)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise InputError("links must be pairs of ids, or a table with columns from_id and to_id.")
    known = f" The blocks' ids are {first_few(ids, 3)}."
    found = positions(
        pairs.ravel(), ids, "The links name ids that are not among the blocks:", known
    )
    return found[::2], found[1::2]
