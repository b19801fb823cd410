"""Observed commuters between a city's blocks, as a sparse matrix."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NewType, TypeAlias

import numpy as np

from ...advice import option, renamed
from ...city.plausible import NO_STAYERS, lacks_stayers
from ...errors import InputError, complain, first_few, notice
from ..tables.ids import absent_ids, match_ids, require_all
from ..tables.read import Source, source_name
from .long import FLOW_COLUMNS, Long, Outside, flow_fix, gather_rows
from .matrix import Matrix, Progress, as_stored, positions, strips
from .options import FLOW_OPTIONS, FlowOptions, TimeOptions
from .sources import PairSource, Request, open_pairs

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    Commuters: TypeAlias = csr_array
else:
    # SciPy is slow to import, so a name stands in for its class.
    Commuters = NewType("Commuters", object)

# The digits of a county's code, a tract's, a block group's and a block's. Two are the state's.
_CENSUS_DIGITS = (5, 11, 12, 15)


class Counts(NamedTuple):
    """Pairs with their commuters, which are NaN if missing. A pair may come more than once."""

    source: str
    homes: np.ndarray
    works: np.ndarray
    values: np.ndarray
    is_matrix: bool


def flow_options_of(given: Mapping[str, Any] | None, times: TimeOptions) -> FlowOptions:
    """A matrix of flows is turned as the times are, unless its own options say otherwise."""
    unknown = [name for name in given or () if name not in FLOW_OPTIONS]
    if unknown:
        raise InputError(f"Flows have no option {unknown[0]}. Use {', '.join(FLOW_OPTIONS)}.")
    return FlowOptions(times_are_turned=times.is_turned, **given or {})


@contextlib.contextmanager
def _naming_flow_options() -> Iterator[None]:
    """The readers of pairs advise the times' options, which do not reach the commuters."""
    with renamed(**{name: f"flow_options.{name}" for name in FLOW_OPTIONS}):
        yield


@_naming_flow_options()
def read_counts(
    source: PairSource | Matrix,
    ids: Sequence[str],
    options: FlowOptions,
    progress: Progress = None,
    may_lack: bool = False,
    names: Sequence[str] = FLOW_COLUMNS,
    may_be_empty: bool = False,
) -> Counts:
    """Unless counts `may_lack`, a missing one is refused, and a code for no connection is 0."""
    request = Request(names, ids, options, progress, is_dense=False)
    with open_pairs(source, request) as found:
        codes = as_stored(options.unreachable, found.missing)
        outside = Outside(ids, options.drop_outside, codes)
        with outside.offered():
            if isinstance(found, Long):
                homes, works, values = gather_rows(found, outside, options, may_lack)
            else:
                homes, works, values = _cells(found, outside, options)
    outside.report(found.source)
    if isinstance(found, Long):
        _note_unlisted(np.union1d(homes, works), ids, found.source)
    blank = np.isnan(values)
    if options.blanks_as_zero and blank.any():
        notice(f"{found.source}: {blank.sum():,} empty cells or dashes are read as 0 commuters.")
        values[blank] = 0
    values[np.isin(values, codes) & (values != 0)] = np.nan if may_lack else 0
    # A table's cells were refused by their row, and those of a stored matrix have none.
    unusable = np.isinf(values) if may_lack else ~np.isfinite(values)
    for bad, problem in ((values < 0, "negative"), (unusable, "missing or infinite")):
        at = np.flatnonzero(bad)
        if len(at):
            raise InputError(
                f"{found.source}: the commuters are {problem} for {len(at):,} of the pairs, as "
                f"{pair_list(ids, homes[at], works[at])}. {flow_fix(problem != 'negative')}."
            )
    some = values > 0
    if not (some.any() or may_be_empty):
        raise InputError(f"{found.source} holds no commuter: every flow is 0 or missing.")
    if isinstance(found, Long) and found.is_lodes and not options.without_aux:
        _check_states(ids, homes[some], works[some], found.source)
    return Counts(found.source, homes, works, values, isinstance(found, Matrix))


def read_commuters(
    source: PairSource,
    ids: Sequence[str],
    options: FlowOptions,
    progress: Progress = None,
    stayers: np.ndarray | None = None,
) -> Commuters:
    """Homes in rows, in the order of `ids`. A long table never takes the room of a matrix.

    `stayers` are those of the column that the options name, by block.
    """
    from scipy import sparse

    name, homes, works, values, _ = read_counts(source, ids, options, progress)
    flows = sparse.csr_array((values, (homes, works)), shape=(len(ids), len(ids)))
    return with_stayers(flows, ids, options, name, stayers)


def with_stayers(
    flows: Commuters,
    ids: Sequence[str],
    options: FlowOptions,
    name: str,
    stayers: np.ndarray | None = None,
) -> Commuters:
    """With those who work where they live, if the source `name` lacks them."""
    from scipy import sparse

    flows.eliminate_zeros()
    if options.stayers_share is not None:
        stayers = options.stayers_share * flows.sum(axis=1)
    stated = option("flow_options.stayers", options.stayers)
    if options.stayers is not None and flows.diagonal().any():
        raise InputError(f"{name} has commuters who stay in their zone. Leave out {stated}.")
    if stayers is not None:
        if not np.isfinite(stayers).all():
            lacking = first_few(ids[at] for at in np.flatnonzero(~np.isfinite(stayers)).tolist())
            raise InputError(f"The column of {stated} has no count for block {lacking}.")
        flows = (flows + sparse.diags_array(stayers)).tocsr()
    if options.stayers == "none":
        flows.stayers = "none"  # for `invert`, which would ask again
    elif lacks_stayers(flows):
        complain(
            f"{name}: {NO_STAYERS} Add them, or name the blocks' column of them with "
            f"{option('flow_options.stayers', 'COLUMN')}, or a share of those who leave with "
            f"{option('flow_options.stayers', '10%')}. If there are none, give "
            f"{option('flow_options.stayers', 'none')}."
        )
    return flows


def check_commutes(flows: Commuters, ids: Sequence[str], times: np.ndarray, source: Source) -> None:
    """Complain of commuters between blocks that cannot reach each other."""
    homes, works = flows.nonzero()
    at = np.flatnonzero(np.isinf(times[homes, works]))
    if len(at):
        complain(
            f"{source_name(source)} has commuters on {len(at):,} of the pairs that have no travel "
            f"time, as {pair_list(ids, homes[at], works[at])}. Give those pairs a time, or delete "
            "their commuters."
        )


def pair_list(ids: Sequence[str], homes: np.ndarray, works: np.ndarray) -> str:
    first = zip(homes[:3], works[:3], strict=True)
    return ", ".join(f"from {ids[home]} to {ids[work]}" for home, work in first)


def _note_unlisted(listed: np.ndarray, ids: Sequence[str], source: str) -> None:
    absent = absent_ids(listed, ids)
    if absent:
        notice(
            f"{source} has no row for block {first_few(absent)}, so nobody lives or works there."
        )


def _check_states(ids: Sequence[str], homes: np.ndarray, works: np.ndarray, source: str) -> None:
    """The main files of LODES hold only those who live and work in one state."""
    codes = [name if len(name) in _CENSUS_DIGITS else f"0{name}" for name in ids]
    if not all(code.isdigit() and len(code) in _CENSUS_DIGITS for code in codes):
        return
    states = np.array([int(code[:2]) for code in codes])
    homes, works = states[homes], states[works]
    present = np.union1d(homes, works)
    closed = np.setdiff1d(present, works[homes != works])
    if len(present) > 1 and len(closed):
        complain(
            f"{source}: nobody commutes into state {first_few(f'{each:02}' for each in closed)} "
            "from another. LODES has those people in the od_aux file of that state: add its rows. "
            f"If there are none, give {option('without_aux', True)}."
        )


def _cells(matrix: Matrix, outside: Outside, options: FlowOptions) -> list[np.ndarray]:
    """The home, the workplace and the value of each cell that is not zero."""
    if matrix.rows is None or matrix.columns is None:
        sides = positions(matrix, outside.ids)
    else:
        sides = _side(matrix.rows, outside, matrix), _side(matrix.columns, outside, matrix)
    first, second = sides[:: -1 if matrix.by_column else 1]
    found = []
    for part, strip in strips(matrix.values):
        strip = np.asarray(strip, float)
        rows, columns = np.nonzero(strip)
        cells = first[part][rows], second[columns], strip[rows, columns]
        kept = outside.count(cells[0] >= 0, cells[1] >= 0, cells[2])
        found.append([each[kept] for each in cells])
    *ends, values = map(np.concatenate, zip(*found, strict=True))
    return [*ends[:: -1 if matrix.by_column != options.is_turned else 1], values]


def _side(names: list[str], outside: Outside, matrix: Matrix) -> np.ndarray:
    """The block of each row or column, or −1."""
    places, inside = np.full(len(names), -1, np.int32), outside.inside(names)
    kept = [name for name, is_inside in zip(names, inside, strict=True) if is_inside]
    places[inside] = match_ids(kept, outside.ids, matrix.source)
    side = "column" if names is matrix.columns else "row"
    require_all(places[inside], outside.ids, matrix.source, side)
    return places
