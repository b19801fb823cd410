"""Observed commuters between a city's blocks, as a sparse matrix."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NewType, TypeAlias

import numpy as np

from ...advice import renamed
from ...errors import InputError, complain, first_few, notice
from ..tables.ids import absent_ids
from ..tables.read import source_name
from .long import Long, gather_rows
from .long_columns import FLOW_COLUMNS, FLOW_FIX
from .matrix import Matrix, Progress, as_stored, positions, strips
from .options import TimeOptions
from .sources import PairSource, Request, open_pairs

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    Commuters: TypeAlias = csr_array
else:
    # SciPy is slow to import, so a name stands in for its class.
    Commuters = NewType("Commuters", object)

FLOW_OPTIONS = ("workplaces_in_rows", "matrix", "ids", "unreachable")


def flow_options_of(given: Mapping[str, Any] | None, times: TimeOptions) -> TimeOptions:
    """A matrix of flows is turned as the times are, unless its own options say otherwise."""
    if unknown := [name for name in given or () if name not in FLOW_OPTIONS]:
        raise InputError(f"Flows have no option {unknown[0]}. Use {', '.join(FLOW_OPTIONS)}.")
    return TimeOptions(**{"workplaces_in_rows": times.workplaces_in_rows, **(given or {})})


def naming_flow_options() -> contextlib.AbstractContextManager[None]:
    """The readers of pairs advise the times' options, which do not reach the commuters."""
    return renamed(**{name: f"flow_options.{name}" for name in FLOW_OPTIONS})


def read_commuters(
    source: PairSource, ids: Sequence[str], options: TimeOptions, progress: Progress = None
) -> Commuters:
    """Homes in rows, in the order of `ids`. A long table never takes the room of a matrix."""
    from scipy import sparse

    request = Request(FLOW_COLUMNS, ids, options, progress, is_dense=False)
    with naming_flow_options(), open_pairs(source, request) as found:
        codes = as_stored(options.unreachable, getattr(found, "missing", None))
        if isinstance(found, Long):
            homes, works, counts = gather_rows(found, ids, codes)
            note_unlisted(np.union1d(homes, works), ids, found.source)
        else:
            homes, works, counts = _cells(found, ids, options)
    kept = (counts != 0) & ~np.isin(counts, codes)
    homes, works, counts = homes[kept], works[kept], counts[kept]
    # A table's cells were refused by their row, and those of a stored matrix have none.
    for bad, problem in ((counts < 0, "negative"), (~np.isfinite(counts), "missing or infinite")):
        if len(at := np.flatnonzero(bad)):
            raise InputError(
                f"{found.source}: the commuters are {problem} for {len(at):,} of the pairs, as "
                f"{_pairs(ids, homes[at], works[at])}. {FLOW_FIX}."
            )
    if not len(counts):
        raise InputError(f"{found.source} holds no commuter: every flow is 0 or missing.")
    return sparse.csr_array((counts, (homes, works)), shape=(len(ids), len(ids)))


def check_commutes(flows: Commuters, ids: Sequence[str], times: Any, source: Any) -> None:
    """Complain of commuters between blocks that cannot reach each other."""
    homes, works = flows.nonzero()
    if len(at := np.flatnonzero(np.isinf(times[homes, works]))):
        complain(
            f"{source_name(source)} has commuters on {len(at):,} of the pairs that have no travel "
            f"time, as {_pairs(ids, homes[at], works[at])}. Give those pairs a time, or delete "
            "their commuters."
        )


def _pairs(ids: Sequence[str], homes: np.ndarray, works: np.ndarray) -> str:
    first = zip(homes[:3], works[:3], strict=True)
    return ", ".join(f"from {ids[home]} to {ids[work]}" for home, work in first)


def note_unlisted(listed: np.ndarray, ids: Sequence[str], source: str) -> None:
    if absent := absent_ids(listed, ids):
        notice(
            f"{source} has no row for block {first_few(absent)}, so nobody lives or works there."
        )


def _cells(matrix: Matrix, ids: Sequence[str], options: TimeOptions) -> list[np.ndarray]:
    """The home, the workplace and the value of each cell that is not zero."""
    first, second = positions(matrix, ids)[:: -1 if matrix.by_column else 1]
    found = []
    for part, strip in strips(matrix.values):
        rows, columns = np.nonzero(strip := np.asarray(strip, float))
        found.append((first[part][rows], second[columns], strip[rows, columns]))
    *ends, values = map(np.concatenate, zip(*found, strict=True))
    return [*ends[:: -1 if matrix.by_column != options.workplaces_in_rows else 1], values]
