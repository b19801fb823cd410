"""An episode's sample and, for each side of the model, the instruments that can be used."""

import dataclasses
import warnings
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from ...city.data import City
from ...city.equilibrium import counterfactual
from ...city.inversion import invert
from ...city.params import Params
from ...city.shock import Shock
from ...errors import ConvergenceError, DataNotice, InputError, first_few, notice
from ...inputs.labels import plain_index
from ...inputs.names import near_miss
from ...numerics.arrays import Numeric, safe_log
from ...numerics.kernels.costs import Costs, Lazy
from ...numerics.regression import new_direction, standardised
from .controls import COLLINEAR, Controls, span
from .episodes import Episode, distances_of, graded_edges, sort_into_cells
from .interpolation import sums_at_rates
from .sums import ObservedCity

SIDES = {"production": "workers", "residential": "residents"}
# Predictions at two decays can be all but equal, and their difference is then the solver's error.
_ALIKE = 1e-3
# Per minute. They are the same for every start, so that a poor start costs no precision.
DECAYS = np.array([0.03, 0.1, 0.3, 0.9])
_NO_CHANGE = 1e-8
# Of the table of moments, by name.
MomentRows: TypeAlias = dict[str, dict[str, str | float]]


class Instruments(NamedTuple):
    matrix: np.ndarray  # blocks by moments: the moments are its transpose times the residuals
    rows: MomentRows
    rank: int
    controls: Controls


def sample_of(episode: Episode, tables: dict[str, pd.DataFrame], name: str) -> pd.Index:
    """The blocks that the episode names, that both cities have, and that lack no value."""
    early, late = plain_index(episode.before.index), plain_index(episode.after.index)
    if episode.distance is not None:
        source, named = "distance", plain_index(episode.distance.index)
    else:
        source, named = "the table of instruments", early.union(late, sort=False)
        table = tables.get("instrument")
        if table is not None:
            unnamed = early.intersection(late).difference(table.index, sort=False)
            if len(unnamed):
                notice(f"{name}: block {first_few(unnamed)} has no instruments, and is left out.")
            named = table.index
    in_before, in_after = named.isin(early), named.isin(late)
    unknown = ~(in_before | in_after)
    if unknown.any():
        raise InputError(
            f"{name}: {source} names block {first_few(named[unknown])}, which is in neither city. "
            f"Their ids look like {first_few(early, 2)}."
            + near_miss(named[unknown], [*early, *late])
        )
    both = in_before & in_after
    if not both.any():
        raise InputError(f"{name}: no block of the sample is in both cities. Check the ids.")
    if not both.all():
        notice(
            f"{name}: block {first_few(named[~both])} is in one period only, and is left out."
            + near_miss(late.difference(early), early.difference(late))
        )
    ids = named[both]
    for kind, table in tables.items():
        for column, values in table.items():
            lacking = values.reindex(ids).isna().to_numpy()
            if lacking.all():
                raise InputError(
                    f"{name}: the {kind} {column} has no value for any block of the sample. Its "
                    f"ids look like {first_few(table.index, 2)}, and theirs {first_few(ids, 2)}."
                )
            if lacking.any():
                notice(
                    f"{name}: the {kind} {column} is missing for {lacking.sum():,} of {len(ids):,} "
                    f"blocks ({first_few(ids[lacking])}), which are left out."
                    + near_miss(table.index.difference(ids), ids[lacking])
                )
                ids = ids[~lacking]
    if episode.distance is None:
        return ids
    outside = episode.cells_of(distances_of(episode, ids))[0] < 0
    if outside.any():
        notice(f"{name}: block {first_few(ids[outside])} is in no cell: left out.")
    return ids[~outside]


def instruments_of(
    episode: Episode,
    tables: dict[str, pd.DataFrame],
    ids: pd.Index,
    used: np.ndarray,
    predicted: pd.DataFrame | None,
    people: str,
    said: list[str],
) -> Instruments | None:
    """For the `used` ones among the sample's blocks. All that is dropped is named in `said`."""
    if used.sum() < 2:
        said.append(f"fewer than two blocks have {people} in both periods")
        return None
    blank = pd.DataFrame(index=ids[used])
    given, numbers, effects = (
        tables[kind].reindex(blank.index) if kind in tables else blank
        for kind in ("instrument", "control", "fixed effect")
    )
    controls, size = Controls.of(numbers, effects, said), len(blank)
    matrix, rows = _cells(episode, ids, used, controls, people, said)
    if given is blank and predicted is None and controls.count == 1:
        return Instruments(matrix, rows, len(rows) - 1, controls) if rows else None

    basis = span(matrix * sum(int(row["blocks"]) for row in rows.values()))
    for table in (given, blank if predicted is None else predicted[used]):
        for name, raw in zip(table, standardised(table.to_numpy(float))[0].T, strict=True):
            if name in rows:
                raise InputError(f"The instrument {name} has the name of another. Rename it.")
            left = controls.partialled(raw)
            spread = left.std()
            if spread <= COLLINEAR:
                cause = "absorbed by the controls and fixed effects" if raw.any() else "constant"
                said.append(f"the instrument {name} is {cause}")
                continue
            new = new_direction(left / spread, basis, COLLINEAR if table is given else _ALIKE)
            if new is not None:
                basis = np.column_stack([basis, new])
                matrix = np.column_stack([matrix, left / spread / size])
                rows[str(name)] = {"blocks": size}
            elif table is given:
                others = first_few(_partners(left / spread, matrix, list(rows)))
                said.append(f"the instrument {name} is collinear with {others}")
    return Instruments(matrix, rows, basis.shape[1], controls) if rows else None


def _cells(
    episode: Episode,
    ids: pd.Index,
    used: np.ndarray,
    controls: Controls,
    people: str,
    said: list[str],
) -> tuple[np.ndarray, MomentRows]:
    """A cell's moment is the sum of its residuals, over the number of blocks in all cells."""
    none = np.zeros((used.sum(), 0))
    if episode.distance is None:
        return none, {}
    distance = distances_of(episode, ids).to_numpy()
    cells = graded_edges(distance[used]) if episode.cells is None else episode.cells
    cell, edges = sort_into_cells(distance, cells)
    filled, place, sizes = np.unique(cell[used] + 1, return_inverse=True, return_counts=True)
    if len(filled) < 2:
        said.append(f"fewer than two cells have {people} in both periods")
        return none, {}
    empty = sorted(set(range(1, len(edges))) - set(filled))
    if empty:
        said.append(f"cell {first_few(empty, 20)} is empty")
    matrix = controls.partialled((place[:, None] == np.arange(len(filled))).astype(float))
    kept = np.sum(matrix**2, axis=0) > COLLINEAR**2 * len(matrix)
    if not kept.all():
        absorbed = first_few(filled[~kept], 20)
        said.append(f"cell {absorbed} is absorbed by the controls and fixed effects")
    means = np.bincount(place, distance[used]) / sizes
    return matrix[:, kept] / max(sizes[kept].sum(), 1), {
        f"cell {filled[at]}": {"distance": means[at], "blocks": int(sizes[at])}
        for at in np.flatnonzero(kept)
    }


def _partners(column: np.ndarray, matrix: np.ndarray, names: list[str]) -> list[str]:
    """The earlier instruments that make up this one."""
    weights = np.linalg.lstsq(matrix / matrix.std(axis=0), column, rcond=1e-8)[0]
    return [name for name, weight in zip(names, weights, strict=True) if abs(weight) > 1e-3]


def predicted_changes(
    episode: Episode, name: str, start: Params, own_block: bool
) -> dict[str, pd.DataFrame]:
    """For each side, the change in log density near each earlier block, at each of the decays."""
    before = episode.before
    minutes, remains = _later_minutes(before, episode.after, name)
    # Without spillovers the equilibrium is unique, so the prediction can neither tip nor fail.
    params = start.replace(lambda_=0.0, eta=0.0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataNotice)
            shock = Shock(1.0 * remains, 1.0 * remains, travel_time=minutes, check_times=False)
            new = counterfactual(invert(before, params), shock)
    except (InputError, ConvergenceError) as error:
        raise type(error)(f"{name}: the instruments cannot be predicted. {error}") from None
    old = ObservedCity.of(before, own_block)
    later = dataclasses.replace(old, workers=new.workers, residents=new.residents)
    change = _log_nearby(later.with_minutes(minutes)) - _log_nearby(old)
    if np.ptp(change[..., remains], axis=-1).max() < _NO_CHANGE:
        raise InputError(
            f"{name}: the travel times are the same before and after, so the model predicts no "
            "change. Give the later city its own travel times, or use other instruments."
        )
    names = [f"predicted at a decay of {rate:g}" for rate in DECAYS]
    return {
        side: pd.DataFrame(change[:, at].T, plain_index(before.index), names)
        for at, side in enumerate(SIDES)
    }


def _log_nearby(period: ObservedCity) -> Numeric:
    """By decay, side and block."""
    rows = np.arange(len(period.area))
    sums = sums_at_rates(period, rows, period.densities(), DECAYS, rough=False)
    return safe_log(np.asarray(sums))


def _later_minutes(before: City, after: City, name: str) -> tuple[Costs, np.ndarray]:
    """The later travel times in the order of the earlier blocks, and which of those remain."""
    place = plain_index(after.index).get_indexer(plain_index(before.index))
    remains = place >= 0
    if np.array_equal(place, np.arange(after.size)):
        return ObservedCity.of(after, False).travel_time, remains
    if any(isinstance(city.travel_time, Lazy) for city in (before, after)):
        raise InputError(
            f"{name}: to predict instruments, give both cities the same blocks in the same order, "
            "or their travel times as plain matrices."
        )
    minutes, kept = np.array(before.travel_time, float), place[remains]
    minutes[np.ix_(remains, remains)] = np.asarray(after.travel_time)[np.ix_(kept, kept)]
    return jax.device_put(minutes), remains
