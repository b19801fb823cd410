"""How well the model's commuters, wages and floor space match those observed."""

import dataclasses
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import display
from ..city import equations
from ..city.checks import check_sign
from ..city.inversion.observed import by_block
from ..city.pairs import Pairs, costs_at
from ..city.results import CityResult, Equilibrium, Inversion, fields_of, log_workplace_pull
from ..errors import ConvergenceError, InputError
from ..numerics.arrays import Vector, is_traced, on_host, require_x64
from ..result import Figure, Result, on_demand
from .commutes import BAND_EDGES, fitted_commutes, listed_totals

BANDS = (
    f"under {BAND_EDGES[0]}",
    *(f"{low} to {high}" for low, high in pairwise(BAND_EDGES)),
    f"{BAND_EDGES[-1]} or more",
)
BAND_ROWS = tuple(f"Commutes of {band} minutes, %" for band in BANDS)
COLUMNS = ("observed", "fitted", "correlation")
COMPARED = {"flows": "Commuters", "wages": "Wages", "floor_space": "Floor space"}
POINT_COLUMNS = ("variable", "id", "to_id", "observed", "fitted")
_MOST_PAIRS = 5000


@dataclasses.dataclass(frozen=True, repr=False)
class ModelFit(Result, display.Printed):
    """A fitted model beside the data. It prints as a table.

    Attributes:
        table: What `to_frame()` returns.
        points: The observed and fitted values that `plot()` draws: each block's wage and floor
            space, and the commuters of a seeded sample of at most 5,000 pairs that have any.
    """

    table: pd.DataFrame
    points: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """One row for each statistic: observed, fitted, and the correlation of their logs."""
        return self.table.copy()

    def summary(self) -> dict[str, dict[str, float]]:
        """The same figures by statistic, as plain Python values and without the empty cells."""
        return {str(name): row.dropna().to_dict() for name, row in self.table.iterrows()}

    def plot(self) -> Figure:
        """A matplotlib figure of commutes by time, and of fitted against observed values."""
        return on_demand("report.analysis", "model_fit")(self)

    def _printed(self) -> tuple[str, pd.DataFrame]:
        return titled_cells(self)


def titled_cells(fit: ModelFit) -> tuple[str, pd.DataFrame]:
    """The table as text, in which cells without a figure are blank."""
    shown = fit.table.dropna(axis=1, how="all").rename_axis(None)
    title = "Fit of the model" if "observed" in shown else "The model's commutes"
    return title, shown.map(lambda value: "" if np.isnan(value) else f"{value:.2f}")


def model_fit(base: Inversion, floor_space: pd.Series | ArrayLike | None = None) -> ModelFit:
    """Compare the fitted model with the commuters and wages that `invert` was given.

    The fitted model knows only workers, residents and travel times, whatever the `flow_weight`.
    Its wages are those that clear the commuting market with no amenities of the workplace.
    Types of worker are fitted each on its own: their commutes are added up, and each has its rows.

    Args:
        base: The result of `invert`. Without observed flows, only the model's commutes are shown.
        floor_space: Observed floor space in any unit: an array, or a Series by id. Blocks with
            NaN or 0 are left out.

    Returns:
        A table of statistics, with `to_frame()`, `summary()` and `plot()`.

    Raises:
        InputError: If `base` is not one inversion, or floor space is given for a city without
            prices.
        ConvergenceError: If `base` did not converge.
    """
    require_x64()
    if not isinstance(base, Inversion) or is_traced(base) or np.ndim(base.converged):
        raise InputError("model_fit needs one result of invert, outside jit and vmap.")
    if not base.converged:
        raise ConvergenceError("This inversion did not converge, so it has no fit.")
    names = [*BAND_ROWS, "Mean commute, minutes", "Work in their own zone, %"]
    table = pd.DataFrame(np.nan, pd.Index(names, name="statistic"), list(COLUMNS))
    labels = [f" ({name})" for name in base.types] or [""]
    flows = (base.flows_by_type or [None] * len(labels)) if base.types else [base.observed_flows]
    fits = [_Commuters.of(base, *each) for each in zip(base.groups(), flows, strict=True)]
    seen = [each.observed for each in fits if each.observed is not None]
    table["fitted"] = _statistics(np.sum([each.totals for each in fits], axis=0))
    if len(seen) == len(fits):
        table["observed"] = _statistics(np.sum([each.totals for each in seen], axis=0))
        unseen = 1 - sum(each.fitted.sum() for each in seen) / sum(e.commuters.sum() for e in seen)
        table.loc["On pairs with no observed commuters, %"] = [0, 100 * max(unseen, 0), np.nan]
    ids, points = base.index.to_numpy(), []

    def compare(variable: str, label: str, observed: np.ndarray, fitted: np.ndarray) -> None:
        row = f"{COMPARED[variable]}{label}, standard deviation of logs"
        table.loc[row] = _spread_and_correlation(np.log(observed), np.log(fitted))

    def compare_blocks(variable: str, label: str, observed: np.ndarray, fitted: np.ndarray) -> None:
        both = (observed > 0) & (fitted > 0)
        if not both.any():
            raise InputError(f"{variable} has no positive value in a block with people.")
        observed, fitted = observed[both], fitted[both]
        fitted = fitted * np.exp(np.log(observed / fitted).mean())  # the model has no unit
        compare(variable, label, observed, fitted)
        points.append((variable, ids[both], "", observed, fitted))

    for label, group, (omega, totals, pairs) in zip(labels, base.groups(), fits, strict=True):
        if label:
            mean = np.nan if pairs is None else _statistics(pairs.totals)[-2]
            table.loc[f"Mean commute{label}, minutes"] = [mean, _statistics(totals)[-2], np.nan]
        if pairs is not None:
            home, work, count, fitted, _ = pairs
            compare("flows", label, count, fitted)
            rng, most = np.random.default_rng(0), _MOST_PAIRS // len(seen)
            at = np.sort(rng.choice(len(count), min(len(count), most), replace=False))
            points.append(("flows", ids[home[at]], ids[work[at]], count[at], fitted[at]))
        wages = _own_wages(group) if label else base.observed_wages
        if wages is not None:
            fitted = omega ** (1 / float(equations.wage_elasticity(group.params)))
            compare_blocks("wages", label, np.asarray(wages), fitted)
    if floor_space is not None:
        observed = _observed_floor_space(base, floor_space)
        compare_blocks("floor_space", "", observed, np.asarray(base.floor_space))
    frames = [pd.DataFrame(dict(zip(POINT_COLUMNS, each, strict=True))) for each in points]
    return ModelFit(table, pd.concat(frames or [no_points()], ignore_index=True))


class _ObservedPairs(NamedTuple):
    home: np.ndarray
    work: np.ndarray
    commuters: np.ndarray
    fitted: np.ndarray
    totals: np.ndarray


class _Commuters(NamedTuple):
    """Those of one type, or of a city without types."""

    omega: np.ndarray
    totals: np.ndarray
    observed: _ObservedPairs | None

    @classmethod
    def of(cls, base: Inversion, group: CityResult, flows: Pairs | None) -> "_Commuters":
        omega, minutes, nu = _pull(group), base.city.travel_time, float(group.params.nu)
        totals, appeal = fitted_commutes(minutes, nu, np.asarray(group.residents), omega)
        if flows is None:
            return cls(omega, totals, None)
        pairs = flows.to_scipy()
        home, work, count = pairs.row, pairs.col, pairs.data
        times = np.asarray(costs_at(minutes, home, work))
        fitted = appeal[home] * omega[work] * np.exp(-nu * times)
        seen = listed_totals(count, times, home == work)
        return cls(omega, totals, _ObservedPairs(home, work, count, fitted, seen))


def _own_wages(group: CityResult) -> Vector | None:
    """One wage for all of a type's workplaces is an assumption, and nothing to fit."""
    paid = np.asarray(group.wage)[np.asarray(group.workers) > 0]
    return None if np.allclose(paid, paid[0], rtol=1e-9, atol=0) else group.wage


def _pull(group: CityResult) -> np.ndarray:
    """Omega over its largest value."""
    bare = dataclasses.replace(Equilibrium(**fields_of(group)), pair_factors=None)
    # NumPy compiles nothing, but a user's own variant may need JAX's arrays.
    bare = bare if bare.variants else on_host(bare)
    logs = np.where(np.asarray(group.workers) > 0, log_workplace_pull(bare), -np.inf)
    return np.exp(logs - logs.max())


def no_points() -> pd.DataFrame:
    return pd.DataFrame(columns=list(POINT_COLUMNS))


def _statistics(totals: np.ndarray) -> np.ndarray:
    bands, (minutes, own_zone) = totals[:-2], totals[-2:]
    return np.array([*100 * bands, minutes, 100 * own_zone]) / bands.sum()


def _spread_and_correlation(observed: np.ndarray, fitted: np.ndarray) -> list[float]:
    spreads = [observed.std(), fitted.std()]
    return [*spreads, np.corrcoef(observed, fitted)[0, 1] if min(spreads) > 1e-9 else np.nan]


def _observed_floor_space(base: Inversion, given: pd.Series | ArrayLike) -> np.ndarray:
    if "floor_price" in base.assumed:
        raise InputError(
            "The model finds floor space as spending over price, and the city has no floor "
            "prices. Give them, or leave out the observed floor space."
        )
    observed = np.asarray(by_block(given, base.city, "floor_space"))
    observed = np.where(np.isnan(observed), 0, observed)
    check_sign(observed, "floor_space", base.ids)
    return observed
