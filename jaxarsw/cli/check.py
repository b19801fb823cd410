"""`jaxarsw check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from ..errors import InputError, gathered, refuse_all
from . import options
from .job import require_areas
from .reading import Reading, reads_compared
from .run import Run, show

if TYPE_CHECKING:
    import numpy as np
    from scipy.sparse import csr_array

    from ..city.params import Params
    from ..city.worker_type import WorkerType
    from ..io.blocks.read import Blocks

_SAMPLE_ROWS = 500


@reads_compared
def check(
    blocks: options.Blocks,
    minutes: options.Minutes,
    reading: Reading,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    write: Annotated[Path | None, options.file("Keep all these options in a city file.")] = None,
) -> None:
    """Say what was read, assumed and repaired, and list every problem."""
    import numpy as np

    from ..city.inversion.by_type import check_types
    from ..city.reach import check_reach
    from ..io.city_file import is_city_file
    from ..io.pairs.commuters import check_commutes
    from ..io.pairs.minutes import read_travel_times
    from ..io.params import read_params
    from ..workflows.observed import travel_of

    run = Run("check", None, [])
    if write and not is_city_file(write):
        raise InputError(f"--write {write} is a city file, so end its name in .toml.")
    params = read_params(params_file, settings or (), reading.sources.params)
    with run.step("Reading the blocks") as progress:
        found = reading.sources.inspect(progress)
    show(_describe_blocks(found))
    if found.flows is not None:
        show(_describe_flows(reading.sources.keys["flows"], found.flows))
    with gathered() as of_types:
        if found.types:
            show(_describe_types(found.types))
            check_types(found.types, params)
    with gathered() as of_areas:
        require_areas(not found.problems and "area" not in found.values, params)
    times, travel = None, reading.sources.travel.what
    with run.step("Reading the travel times") as progress, gathered() as of_times:
        if travel and not found.problems:
            times, *parts, _ = travel_of(reading.sources, found, progress)
            show("\n".join(str(part) for part in parts if part is not None))
        elif found.ids and not travel:
            area = None if found.problems else found.values.get("area")
            xy = None if found.problems else (found.values.get("x"), found.values.get("y"))
            times = read_travel_times(minutes, found.ids, None, reading.times, progress, area, xy)
    of_city: list[str] = []
    if times is None:
        cause = "not checked, since the blocks have problems" if travel else "not read"
        cause = cause if found.ids else "not checked, since no ids were read"
        show(f"Travel times: {'not read' if of_times else cause}")
    else:
        show(_describe_times(minutes if "minutes" in reading.sources.keys else travel, times))
        counts = [found.values.get(name, np.zeros(1)) for name in ("workers", "residents")]
        if found.flows is not None:
            counts = [found.flows.sum(axis=axis) for axis in (0, 1)]
        # A count that was refused above is taken as none.
        workers, residents = (np.where(np.isfinite(n) & (n > 0), n, 0) for n in counts)
        with run.step("Checking who can reach whom"), gathered() as of_city:
            if workers.any() and residents.any():
                if found.flows is not None:
                    check_commutes(found.flows, found.ids, times, reading.sources.keys["flows"])
                check_reach(found.ids, workers, residents, times, float(params.nu))
    refuse_all(found.problems + of_types + of_areas + of_times + of_city)
    show("No problems." + " The notes say what was assumed or repaired." * bool(run.notices))
    if write:
        _write_city_file(write, reading, params)


def _write_city_file(path: Path, reading: Reading, params: "Params") -> None:
    from ..io.city_file import city_toml
    from ..io.params import stated_keys
    from ..io.results.owned import replacing_own

    keys = {**reading.sources.keys, "parameters": stated_keys(params)}
    with replacing_own(path) as staged:
        staged.write_bytes(city_toml(keys, path.parent))
    show(f"Wrote {path}")


def _describe_types(types: "dict[str, WorkerType]") -> str:
    import numpy as np

    lines = [f"Types of worker: {len(types)}"]
    for name, each in types.items():
        people: Any = each.residents if each.flows is None else each.flows
        wages = np.asarray(each.wages)
        ends = dict.fromkeys(f"{end:,.7g}" for end in (np.nanmin(wages), np.nanmax(wages)))
        lines.append(f"  {name:<12} {people.sum():,.10g} people, with wages of {' to '.join(ends)}")
    return "\n".join(lines)


def _describe_blocks(blocks: "Blocks") -> str:
    import numpy as np

    lines = [f"Blocks: {len(blocks.ids):,}" if blocks.ids else "Blocks: no ids were read"]
    contents = {"id": blocks.names(np.ones(len(blocks.ids), bool))} if blocks.ids else {}
    for name, values in blocks.values.items():
        known = values[np.isfinite(values)]
        contents[name] = f"{known.min():,.7g} to {known.max():,.7g}" if known.size else "empty"
        if name.rpartition(".")[2] in ("workers", "residents"):
            contents[name] += f", {known.sum():,.10g} in all"
    for name, content in contents.items():
        source = "derived"
        origin = blocks.origins.get(name)
        if origin:
            source = f"column {origin.table.header[origin.column]} of {origin.table.source}"
        lines.append(f"  {name:<12} {content} ({source})")
    return "\n".join(lines)


def _describe_flows(path: Path, flows: "csr_array") -> str:
    pairs, own = flows.shape[0] ** 2, flows.diagonal().sum() / flows.sum()
    return (
        f"Commuters: {flows.sum():,.10g} on {flows.nnz:,} of {pairs:,} pairs, of whom {own:.1%} "
        f"work where they live ({path})"
    )


def _describe_times(path: Path | str, times: "np.ndarray") -> str:
    import numpy as np

    known = np.isfinite(times)
    line = f"Travel times: {np.count_nonzero(known):,} of {times.size:,} pairs reachable ({path})"
    sample = times[:: 1 + len(times) // _SAMPLE_ROWS]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return line
    low, high = times.min(where=known, initial=np.inf), times.max(where=known, initial=0)
    middle = np.median(sample)
    return f"{line}\n  {low:,.4g} to {high:,.4g} minutes one way, with a median near {middle:,.3g}"
