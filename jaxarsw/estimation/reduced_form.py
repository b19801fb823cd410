"""Difference in differences by distance cell (supplement A.9)."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr

from .. import display
from ..city.data import City
from ..city.results import Counterfactual, Equilibrium
from ..coefficients import Coefficients, regression_table
from ..errors import ConvergenceError, InputError, first_few, notice
from ..inputs.names import near_miss, spelt_as
from ..numerics.arrays import holds_numbers, require_x64
from ..numerics.regression import (
    dependent_columns,
    fit_linear,
    require_clusters,
    sandwich,
    standardised,
    within,
)
from ..result import Figure, on_demand
from .by_id import by_id, numbers_by_id, one_column
from .conley import CUTOFF, Neighbours, neighbour_pairs, spatial_covariance

_MOST_TERMS = 20
OUTCOMES = ("floor_price", "workers", "residents")
CELL_KM, CELLS = 0.5, 6
# A column is redundant if the others leave less than this share of its length.
_COLLINEAR = 1e-7
Changes: TypeAlias = Sequence[City | Equilibrium] | Counterfactual | pd.Series | pd.DataFrame
Edges: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None
_conley = jax.jit(spatial_covariance)


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentEffects(Coefficients):
    """The result of `difference_in_differences`. Its `params` are labelled by outcome and term.

    Attributes:
        samples: By outcome, the blocks that were used and dropped, and R squared.
        notes: The footnotes of the printed table.
    """

    _terms: pd.DataFrame
    samples: pd.DataFrame
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each outcome and each of its cells and controls."""
        return self._terms.copy()

    def summary(self) -> dict[str, Any]:
        """Each outcome's sample, estimates and standard errors, as plain Python values."""
        outcomes = {
            str(name): sample
            | {
                "estimates": self.params[str(name)].to_dict(),
                "standard_errors": self.standard_errors[str(name)].to_dict(),
            }
            for name, sample in self.samples.to_dict("index").items()
        }
        return {"outcomes": outcomes, "notes": list(self.notes)}

    def plot(self) -> Figure:
        """A matplotlib figure of each outcome's effects by distance, or else of the controls."""
        return on_demand("report.regressions", "treatment_effects")(self)

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        terms = self._terms.set_index(["outcome", "term"])
        return terms["estimate"], terms["standard_error"]

    def _repr_html_(self) -> str:
        terms = self._terms.set_index(["outcome", "term"])
        parts = terms[["estimate", "standard_error", "p_value"]], self.samples
        return display.html("Treatment effects", *map(display.table, parts), notes=self.notes)

    def __repr__(self) -> str:
        # Cells come first and in order, even those that the first outcome lacks.
        order = [name for name in ("distance", "lower") if name in self._terms]
        terms = self._terms.sort_values(order, kind="stable")["term"].unique()
        regressions = {
            str(outcome): rows.set_index("term")
            for outcome, rows in self._terms.groupby("outcome", sort=False)
        }
        foot = {
            "Blocks": self.samples["blocks"].map("{:,}".format),
            "Blocks dropped": self.samples["dropped"].map("{:,}".format),
            "R-squared": self.samples["r_squared"].map("{:.3f}".format),
        }
        return "\n".join([*regression_table(regressions, terms, foot, _MOST_TERMS), *self.notes])


def difference_in_differences(
    changes: Changes,
    distance: pd.Series | pd.DataFrame | None,
    *,
    outcomes: str | Sequence[str] | None = None,
    cells: Edges = None,
    controls: pd.Series | pd.DataFrame | None = None,
    fixed_effects: pd.Series | pd.DataFrame | None = None,
    conley: float | None = None,
    clusters: pd.Series | None = None,
    coordinates: pd.DataFrame | None = None,
    kernel: Literal["uniform", "tapered"] = "uniform",
) -> TreatmentEffects:
    """How much more the blocks of each distance cell changed than those beyond the last cell.

    Everything by block is a pandas object indexed by id. If `distance` is None it is a plain
    regression on the controls, which also suits levels.

    Args:
        changes: A pair (before, after) of cities or results, or a counterfactual, which are
            compared in logs; or a Series or DataFrame of changes, which is taken as it is.
        distance: Each block's distance from the event, in kilometres unless `cells` is given. The
            blocks that it names are the sample. Each column of a DataFrame gets cells of its own.
        outcomes: The names of the columns to explain, each in a regression of its own.
        cells: The edges of the cells, in the unit of `distance`. The default is six cells of 0.5 km
            from the nearest block. With several distances, they may be given by column.
        controls: Further regressors.
        fixed_effects: Categories, such as districts, each of which gets an effect.
        conley: The distance in metres within which residuals may be correlated: 500 by default, and
            0 for White's standard errors.
        clusters: Categories by which to cluster the standard errors, in place of `conley`.
        coordinates: The columns x and y, in metres, if `changes` has none.
        kernel: How pairs within `conley` count: all alike, as in the Berlin paper, or "tapered" to
            nothing at that distance, which never gives a negative variance.

    Returns:
        The effect of each cell and control on each outcome, with standard errors.

    Raises:
        InputError: If the ids do not match, or no block lies beyond the last cell.
        ConvergenceError: If the fixed effects do not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> import pandas as pd
        >>> km = pd.Series([0.2, 0.4, 1.5, 2.0, 2.5], list("abcde"))
        >>> change = pd.Series([-0.4, -0.2, 0.1, 0.0, -0.1], km.index)
        >>> effects = arsw.difference_in_differences(change, km, cells=[0, 1], conley=0)
        >>> effects.params.round(2).tolist()
        [-0.3]
    """
    require_x64()
    if clusters is not None and conley is not None:
        raise InputError("Give either conley or clusters, not both.")
    if kernel not in ("uniform", "tapered"):
        raise InputError(f"kernel is {kernel!r}, but must be 'uniform' or 'tapered'.")
    is_tapered = kernel == "tapered"
    if is_tapered and clusters is not None:
        raise InputError("kernel is for Conley's standard errors. Leave it out, or clusters.")
    change, places = changes_by_id(changes, outcomes)
    if distance is None and controls is None:
        raise InputError("There is nothing to regress on. Give distance, controls or both.")
    grid = Cells.of(distance, cells, change.index)
    ids = grid.distances.index
    if coordinates is not None:
        places = by_id(coordinates, "coordinates")
        if not {"x", "y"} <= set(places):
            raise InputError("coordinates needs the columns x and y, in metres.")
        places = numbers_by_id(places[["x", "y"]], "coordinates")
    regressors, groups, clustering = (
        pd.DataFrame(index=ids) if given is None else read(given, name).reindex(ids)
        for read, given, name in (
            (numbers_by_id, controls, "control"),
            (by_id, fixed_effects, "group"),
            (by_id, clusters, "cluster"),
        )
    )
    cluster = None if clusters is None else one_column(clustering, "clusters")
    dummies, bounds = grid.dummies()
    clash = set(dummies) & set(regressors)
    if clash:
        raise InputError(f"The control {first_few(clash)} has the name of a cell. Rename it.")
    unusable = grid.too_near() | {
        f"with no value of {name}": column.isna()
        for frame in (regressors, groups, clustering)
        for name, column in frame.items()
    }

    tables, samples, remarks = [], {}, []
    cutoff = CUTOFF if conley is None else conley
    for outcome, values in change.reindex(ids).items():
        said: list[str] = []
        used = _usable({"empty or missing in a period": values.isna()} | unusable, outcome, said)
        grid.require_benchmark(used, outcome)
        influence, estimates, r_squared = regress(
            values[used], dummies[used], regressors[used], groups[used], said
        )
        if cluster is None:
            located = places.reindex(ids)[used]
            table = conley_errors(
                estimates, influence, dummies[used], located, cutoff, is_tapered, said
            )
        else:
            table = clustered_errors(estimates, influence, dummies[used], cluster[used], said)
        table = table.join(bounds.assign(blocks=dummies[used].sum().astype("Int64")))
        tables.append(table.rename_axis("term").reset_index().assign(outcome=str(outcome)))
        samples[outcome] = {"blocks": used.sum(), "dropped": (~used).sum(), "r_squared": r_squared}
        remarks += [f"{outcome}: {remark}." for remark in said]

    for remark in remarks:
        notice(remark)
    notes = grid.notes()
    if fixed_effects is not None:
        notes.append(f"Fixed effects: {', '.join(groups.columns)}.")
    kind = f"Conley's, within {cutoff:g} metres" + ", with a tapered kernel" * is_tapered
    kind = kind if cutoff else "White's"
    kind = kind if cluster is None else f"clustered by {cluster.name}"
    notes.append(f"Standard errors, in brackets, are {kind}.")
    terms = pd.concat(tables, ignore_index=True)
    return TreatmentEffects(
        terms[["outcome", *terms.columns[:-1]]],
        pd.DataFrame.from_dict(samples, orient="index").rename_axis("outcome"),
        (*notes, *remarks),
    )


def _usable(reasons: dict[str, pd.Series], outcome: Hashable, said: list[str]) -> pd.Series:
    """The blocks with no reason to be dropped. Each of the others is counted once."""
    used = pd.Series(True, next(iter(reasons.values())).index)
    for reason, applies in reasons.items():
        count = (used & applies).sum()
        if count:
            said.append(f"dropped {count:,} of {len(used):,} blocks, {reason}")
        used &= ~applies
    if not used.any():
        raise InputError(f"{outcome}: no block is left: {'; '.join(said)}. Check the ids.")
    return used


def changes_by_id(
    changes: Changes, outcomes: str | Sequence[str] | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A column of changes for each outcome, NaN where there is none, and any known x and y."""
    if isinstance(changes, pd.Series | pd.DataFrame):
        given = by_id(changes, "change")
        chosen = given[_chosen(outcomes, list(given.columns), list(given.columns))]
        return numbers_by_id(chosen, "change"), pd.DataFrame(columns=["x", "y"], dtype=float)
    periods = (changes.baseline, changes) if isinstance(changes, Counterfactual) else changes
    if not (
        isinstance(periods, tuple | list)
        and len(periods) == 2
        and all(isinstance(period, City | Equilibrium) for period in periods)
    ):
        raise InputError(
            "changes must be a pair (before, after) of Cities or results, a Counterfactual, "
            "or a pandas Series or DataFrame of changes by id."
        )
    before, after = (by_id(period.to_frame(), "A city") for period in periods)
    if not all(getattr(period, "converged", True) for period in periods):
        raise ConvergenceError("A result did not converge, so it has no changes to explain.")
    if periods[0].size != periods[1].size and not all(period.ids for period in periods):
        raise InputError("The two cities differ in size, so both need ids to be matched by.")
    shared = [name for name in before.columns if name in after and name not in ("name", "x", "y")]
    names = _chosen(outcomes, shared, OUTCOMES)
    old, new = (
        # An empty block may still carry a price, at which nothing is let.
        frame[names].where(frame[names] > 0)[frame.workers + frame.residents > 0].apply(np.log)
        for frame in (before, after)
    )
    places = after.reindex(columns=["x", "y"]).combine_first(before.reindex(columns=["x", "y"]))
    return (new - old).reindex(places.index), places


def _chosen(
    outcomes: str | Sequence[str] | None, known: Sequence[str], default: Sequence[str]
) -> list[str]:
    if outcomes is None:
        return [name for name in default if name in known]  # a city may have no prices
    names = [outcomes] if isinstance(outcomes, str) else list(outcomes)
    names = list(dict.fromkeys(spelt_as(names, known)))
    if not names or not set(names) <= set(known):
        raise InputError(f"outcomes is {outcomes!r}, but must be among {first_few(known, 20)}.")
    return names


class Cells(NamedTuple):
    distances: pd.DataFrame  # its rows are the sample
    edges: dict[str, np.ndarray]  # by the name of the distance

    @classmethod
    def of(
        cls, distance: pd.Series | pd.DataFrame | None, cells: Edges, known: pd.Index
    ) -> "Cells":
        if distance is None:
            if cells is not None:
                raise InputError("cells are edges of a distance. Give distance, or leave them out.")
            return cls(pd.DataFrame(index=known), {})
        distances = _sample(distance, known)
        given = cells if isinstance(cells, Mapping) else dict.fromkeys(distances, cells)
        by_name = dict(zip(spelt_as(given, distances), given.values(), strict=True))
        unknown = [name for name in by_name if name not in distances]
        if unknown:
            raise InputError(
                f"cells names {first_few(unknown)}, but the distances are {first_few(distances)}."
            )
        return cls(distances, {name: _edges(by_name.get(name), d) for name, d in distances.items()})

    def dummies(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Which blocks each cell has, and its bounds. As in an `Episode`, it holds its top edge."""
        inside, bounds, is_several = {}, {}, len(self.edges) > 1
        for name, edges in self.edges.items():
            cell = np.searchsorted(edges[1:], self.distances[name])
            for number, (lower, upper) in enumerate(pairwise(edges)):
                term = f"{name} " * is_several + f"{lower:.10g} to {upper:.10g}"
                inside[term], bounds[term] = cell == number, (name, lower, upper)
        table = pd.DataFrame(list(bounds.values()), list(bounds), ["distance", "lower", "upper"])
        table = table.astype({"lower": float, "upper": float})
        dummies = pd.DataFrame(inside, self.distances.index)
        return dummies, table if is_several else table.drop(columns="distance")

    def too_near(self) -> dict[str, pd.Series]:
        """The blocks before each first edge, by the words that say so."""
        return {
            f"nearer than {self._place(name, 0)}": self.distances[name] < edges[0]
            for name, edges in self.edges.items()
        }

    def require_benchmark(self, used: pd.Series, outcome: Hashable) -> None:
        for name, edges in self.edges.items():
            if not (self.distances[name][used] > edges[-1]).any():
                raise InputError(
                    f"{outcome}: no block lies beyond the last cell, which ends at "
                    f"{self._place(name, -1)}, so there is nothing to compare with. Give nearer "
                    "edges as cells."
                )

    def notes(self) -> list[str]:
        ends = ", or ".join(self._place(name, -1) for name in self.edges)
        return [f"Each cell is compared with the blocks beyond {ends}."] if ends else []

    def _place(self, name: str, edge: int) -> str:
        return f"{self.edges[name][edge]:g}" + f" from {name}" * (len(self.edges) > 1)


def _sample(distance: pd.Series | pd.DataFrame | None, known: pd.Index) -> pd.DataFrame:
    distances = numbers_by_id(distance, "distance")
    for bad, problem in (
        (distances.isna().any(axis=1), "is not a number"),
        (~distances.index.isin(known), f"has no match among ids such as {first_few(known, 2)}"),
    ):
        if bad.any():
            raise InputError(
                f"distance {problem} for block {first_few(distances.index[bad])}. "
                "Leave out the blocks that are not in the sample."
                + near_miss(distances.index[bad], known)
            )
    return distances


def _edges(cells: Edges, distance: pd.Series) -> np.ndarray:
    if cells is None:
        if distance.max() > 1000:
            raise InputError(
                f"distance reaches {distance.max():,.0f}, but the default cells are in "
                "kilometres. Convert it, or give edges in its own units as cells."
            )
        return np.floor(4 * distance.min()) / 4 + CELL_KM * np.arange(CELLS + 1)
    edges = np.asarray(cells)
    if not holds_numbers(edges) or edges.ndim != 1 or not 2 <= len(edges) <= 1001:
        raise InputError("cells must be from 2 to 1,001 edges, such as [0, 0.5, 1].")
    if not np.all(np.diff(edges.astype(float)) > 0):
        raise InputError(f"cells must be edges that increase, not {first_few(edges)}.")
    return edges


def regress(
    change: pd.Series,
    dummies: pd.DataFrame,
    controls: pd.DataFrame,
    groups: pd.DataFrame,
    said: list[str],
) -> tuple[np.ndarray, pd.Series, float]:
    """Each block's influence on each coefficient, the coefficients, and R squared."""
    empty = list(dummies.columns[~dummies.any()])
    if empty:
        said.append(f"cell {first_few(empty, 20)} is empty, and is dropped")
    terms = dummies.drop(columns=empty).join(controls)
    columns, spreads = standardised(np.column_stack([change, terms.to_numpy(float)]))
    if len(groups.columns):
        columns = within(columns, groups)
    y, x = columns[:, 0], columns[:, 1:]

    kept = ~dependent_columns(x, _COLLINEAR)
    for name, column in zip(terms.columns[~kept], x.T[~kept], strict=True):
        if name in controls:
            said.append(f"the control {name} is collinear, and is dropped")
        elif column.std() <= _COLLINEAR:
            said.append(f"cell {name} is absorbed by the fixed effects, and is dropped")
        else:  # dropping it would silently make it the benchmark of the other cells
            raise InputError(
                f"{change.name}: the fixed effects, or the cells of another distance, cut cell "
                f"{name} and nearer ones off from the blocks beyond the last cell. Use larger "
                "groups, or fewer cells."
            )
    if dummies.columns.empty and not kept.any():
        raise InputError(f"{change.name}: no control is left: {'; '.join(said)}. Give others.")
    if len(dummies.columns) and not terms.columns[kept].isin(dummies.columns).any():
        raise InputError(f"{change.name}: no cell is left: {'; '.join(said)}. Give other cells.")
    if len(y) <= kept.sum() + max([1, *groups.nunique()]):
        raise InputError(f"{change.name}: {len(y)} blocks are too few for so many coefficients.")
    fit, varies = fit_linear(y, x[:, kept]), spreads[0] > 0
    units = spreads[0] / spreads[1:][kept]
    r_squared = 1 - np.mean(fit.residuals**2) if varies else np.nan
    return fit.influence * units, pd.Series(fit.slopes * units, terms.columns[kept]), r_squared


def conley_errors(
    estimates: pd.Series,
    influence: np.ndarray,
    dummies: pd.DataFrame,
    places: pd.DataFrame,
    cutoff: float,
    is_tapered: bool,
    said: list[str],
) -> pd.DataFrame:
    """The coefficients with standard errors that allow for neighbours within `cutoff` metres."""
    unplaced = places.isna().any(axis=1)
    if cutoff and unplaced.any():
        raise InputError(
            "Conley standard errors need x and y, which block "
            f"{first_few(places.index[unplaced])} lacks. "
            "Give coordinates, or clusters, or conley=0 for White's standard errors."
        )
    pairs = neighbour_pairs(places.to_numpy(float), cutoff)
    if is_tapered and cutoff:
        nearby = Neighbours.within(places.to_numpy(float), cutoff).times(influence)
        covariance, repaired = influence.T @ nearby, False
    else:
        covariance, repaired = _conley(influence, pairs)
    if repaired:
        said.append("Conley's covariance had a negative eigenvalue, and was repaired")
    lone = [
        cell
        for cell, inside in dummies.items()
        if inside.to_numpy()[pairs].all(axis=1).sum() == math.comb(inside.sum(), 2)
    ]
    return _table(estimates, np.diag(covariance), np.inf, lone, said)


def clustered_errors(
    estimates: pd.Series,
    influence: np.ndarray,
    dummies: pd.DataFrame,
    cluster: pd.Series,
    said: list[str],
) -> pd.DataFrame:
    """The coefficients with standard errors that allow for any correlation within a cluster."""
    # A cluster that the fixed effects fit by themselves says nothing about the variance.
    moves = (np.abs(influence) >= 1e-9 * np.abs(influence).max(axis=0)).any(axis=1)
    fix = "Use smaller clusters, or leave them out for Conley's standard errors."
    require_clusters(cluster[moves].nunique(), f"their number in {cluster.name}", fix)
    count = cluster.nunique()
    lone = [cell for cell, inside in dummies.items() if cluster[inside].nunique() < 2]
    return _table(estimates, np.diag(sandwich(influence, cluster)), count - 1, lone, said)


def _table(
    estimates: pd.Series, variances: np.ndarray, freedom: float, lone: list, said: list[str]
) -> pd.DataFrame:
    """Residuals sum to zero in a cell, so a `lone` one, all correlated, would look exact."""
    unknown = estimates.index.isin(lone)
    if unknown.any():
        said.append(
            f"cell {first_few(estimates.index[unknown], 20)} has no two independent blocks, "
            "and so no standard error"
        )
    errors = np.where(unknown, np.nan, np.sqrt(variances))
    p_values = 2 * stdtr(freedom, -abs(estimates / errors))
    return pd.DataFrame({"estimate": estimates, "standard_error": errors, "p_value": p_values})
