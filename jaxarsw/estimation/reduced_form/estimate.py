"""Difference in differences by distance cell (supplement A.9)."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from ...city.data import City
from ...city.results import Counterfactual, Equilibrium
from ...errors import InputError, first_few, notice
from ...numerics.arrays import require_x64
from ..conley import CUTOFF
from .cells import Cells
from .changes import by_id, changes_by_id, numbers_by_id, one_column
from .regression import clustered_errors, conley_errors, regress
from .results import TreatmentEffects


def difference_in_differences(
    changes: Sequence[City | Equilibrium] | Counterfactual | pd.Series | pd.DataFrame,
    distance: pd.Series | pd.DataFrame | None,
    *,
    outcomes: str | Sequence[str] | None = None,
    cells: ArrayLike | Mapping[str, ArrayLike] | None = None,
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
    if clash := set(dummies) & set(regressors):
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


def _usable(reasons: dict[str, pd.Series], outcome: Any, said: list[str]) -> pd.Series:
    """The blocks with no reason to be dropped. Each of the others is counted once."""
    used = pd.Series(True, next(iter(reasons.values())).index)
    for reason, applies in reasons.items():
        if count := (used & applies).sum():
            said.append(f"dropped {count:,} of {len(used):,} blocks, {reason}")
        used &= ~applies
    if not used.any():
        raise InputError(f"{outcome}: no block is left: {'; '.join(said)}. Check the ids.")
    return used
