"""`jaxarsw scenarios`."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..errors import ConvergenceError, InputError, first_few
from ..inputs.names import spelt_as
from . import options
from .job import Job, solves
from .scenario import Change, Closure, ClosureOption, SupplyOption

_SHOCKS = Option(metavar="[NAME=]FILE", help="A scenario's table of factors. May be repeated.")
_LINES = Option(metavar="[NAME=]FILE", help="A scenario's new travel times. May be repeated.")
_FILES = ("scenarios.csv", "scenarios_blocks.csv", "scenarios.png")


@solves(change=False)
def scenarios(
    job: Job,
    shock: Annotated[list[str] | None, _SHOCKS] = None,
    new_minutes: Annotated[list[str] | None, _LINES] = None,
    closure: ClosureOption = Closure.closed,
    floor_supply_elasticity: SupplyOption = "0",
    large_factors: options.LargeFactors = False,
    save: options.Save = None,
) -> None:
    """Solve many shocks or new travel times on one city, and rank them."""
    import pandas as pd

    from ..analysis.scenarios import scenarios as solve_all
    from ..city.lines import with_lines
    from ..io.networks.drawn import lines_beside
    from ..io.results.encode import table_csv
    from ..report.maps import png

    plans = _by_name({"shock": shock or [], "new_minutes": new_minutes or []})
    supply = Change(floor_supply_elasticity=floor_supply_elasticity)
    files = {f"{kind}:{name}": path for name, plan in plans.items() for kind, path in plan.items()}
    run = job.start("scenarios", _FILES, **files, **supply.inputs)
    save_result = run.saver(save)
    inputs = job.read(run)
    city = inputs.observed.city
    with run.step("Reading the elasticity of floor supply"):
        how = job.limits | {"floor_supply_elasticity": supply.read_supply(city, job.reading)}
    base = job.invert(run, inputs)

    def read(name: str) -> Any:
        return Change(**plans[name], large_factors=large_factors).read_shock(city, job.reading)

    with run.step("Solving the scenarios") as progress:
        readers = {name: partial(read, name) for name in plans}
        ranked = solve_all(base, readers, closure.value, **how, progress=progress)
        for name, new in ranked.results.items():
            lines = lines_beside(plans[name].get("new_minutes"), base)
            ranked.results[name] = with_lines(new, lines)
    if ranked.results:
        save_result(ranked)
        with run.step("Drawing the ranking"):
            frames = {name: new.to_frame() for name, new in ranked.results.items()}
            tables = (ranked.to_frame(), pd.concat(frames, names=["scenario"]))
            written = dict(zip(_FILES, (*map(table_csv, tables), png(ranked.plot())), strict=True))
        summary = ranked.summary() | supply.summary() | job.summary()
        summary |= {"converged": not ranked.failures}
        run.finish(ranked, summary, written)
    if ranked.failures:
        rest = "The others are written." if ranked.results else "Nothing is written."
        error = InputError if ranked.refused else ConvergenceError
        raise error(f"These scenarios failed: {first_few(ranked.failures)}. {rest}")


def _by_name(given: dict[str, list[str]]) -> dict[str, dict[str, Any]]:
    """Each scenario's files. Without a name it has its file's, or its path if that is in doubt."""
    listed = [(kind, *_split(text)) for kind, texts in given.items() for text in texts]
    if not listed:
        raise InputError("There is no scenario. Give --shock FILE or --new-minutes FILE for each.")
    taken = Counter(name or path.stem for _, name, path in listed)
    plans: dict[str, dict[str, Any]] = {}
    for kind, name, path in listed:
        flag = "--" + kind.replace("_", "-")
        if not path.exists():
            raise InputError(f"{flag}: there is no file {path}.")
        name = name or (path.stem if taken[path.stem] == 1 else str(path))
        (name,) = spelt_as([name], plans)
        if kind in plans.setdefault(name, {}):
            raise InputError(f"Scenario {name!r} has {flag} twice. Give each a name of its own.")
        plans[name][kind] = path
    return plans


def _split(text: str) -> tuple[str, Path]:
    name, equals, path = text.partition("=")
    return (name.strip(), Path(path)) if equals and not Path(text).exists() else ("", Path(text))
