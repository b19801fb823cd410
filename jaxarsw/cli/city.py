"""`jaxarsw invert`, `counterfactual`, `scenarios`, `decompose` and `stability`."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Option

import jaxarsw as arsw

from ..errors import ConvergenceError, InputError, first_few
from ..inputs.names import spelt_as
from . import options
from .incidence import ACCOUNT_FILES, Account, account_of, travel_of
from .job import (
    ANY_CHANGE,
    SUPPLY_ALONE,
    Closure,
    ClosureOption,
    Job,
    ShockOptions,
    inversion_summary,
    solves,
)
from .policy import POLICY, Policy
from .reading import reads_compared
from .run import Output, Run
from .travel import TRAVEL_FILES, TravelChanges

_BLOCKS_AND_FIT = ("blocks.csv", "fit.csv", "fit_points.csv")
_METHOD = Option(metavar="NAME", help="How to invert: sequential or simultaneous.")


@solves(reads=reads_compared)
def invert(
    job: Job, method: Annotated[str, _METHOD] = "sequential", save: options.Save = None
) -> None:
    """Recover a city's wages and fundamentals."""
    from ..io.pairs.matrix import files_in_place

    run = job.start("invert", (*_BLOCKS_AND_FIT, *TRAVEL_FILES))
    save_result = run.saver(save)
    with files_in_place(save is None):
        inputs = job.read(run)
        base = job.invert(run, inputs, method=method)
        with run.step("Measuring the fit"):
            fit = arsw.model_fit(base, inputs.observed.floor_space)
        table = base.to_frame()
    save_result(base)
    _finish(run, base, table, fit, job.summary(), travel_of(base))


@solves(ANY_CHANGE, reads=reads_compared)
def counterfactual(job: Job, closure: ClosureOption = "closed", save: options.Save = None) -> None:
    """Predict a city after a shock or new travel times."""
    from ..city.lines import with_lines
    from ..io.networks.output import lines_beside
    from ..io.pairs.matrix import files_in_place

    run = job.start("counterfactual", (*_BLOCKS_AND_FIT, *ACCOUNT_FILES))
    save_result = run.saver(save)
    with files_in_place(save is None):
        inputs = job.read(run, if_unchanged="the result is the observed city")
        base = job.invert(run, inputs)
        with run.step("Solving for the new equilibrium"), ThreadPoolExecutor(1) as pool:
            # The fit needs one core, and so does tracing the solve.
            fitting = pool.submit(
                copy_context().run, arsw.model_fit, base, inputs.observed.floor_space
            )
            new = arsw.counterfactual(base, inputs.shock, closure, **inputs.how)
            lines = lines_beside(job.change.new_times if job.change else None, base)
            new, fit = with_lines(new, lines), fitting.result()
        table = new.to_frame()
    account = account_of(run, new)
    save_result(new)
    _finish(run, new, table, fit, job.summary() | inversion_summary(base), account)


def _finish(
    run: Run,
    result: "arsw.Equilibrium",
    table: Output,
    fit: "arsw.ModelFit",
    summary: dict[str, object],
    account: Account,
) -> None:
    """The fit is printed too, if anything was observed to compare with."""
    report = f"{fit}\n\n{result}" if fit.table["observed"].notna().any() else result
    files = dict(zip(_BLOCKS_AND_FIT, (table, fit.table, fit.points), strict=True))
    summary = result.summary() | account.summary | summary | {"fit": fit.summary()}
    run.finish(f"{report}{account.text}", summary, files | account.files)


_SHOCKS = Option(metavar="[NAME=]FILE", help="A scenario's table of factors. May be repeated.")
_LINES = Option(metavar="[NAME=]FILE", help="A scenario's new travel times. May be repeated.")
_ROAD_CHANGES = Option(
    "--road-changes", metavar="[NAME=]FILE", help="A scenario's changes to roads. May be repeated."
)
_NEW_ROADS = Option(
    "--new-roads", metavar="[NAME=]FILE", help="A scenario's new roads. May be repeated."
)
_MODE_MINUTES = Option(
    "--mode-minutes",
    metavar="[NAME=]MODE=FILE",
    help="A scenario's times for a mode. May be repeated.",
)
_COSTS = Option(
    "--cost", metavar="[NAME=]MONEY", help="What a scenario costs, or all do. May be repeated."
)
_SHARED = {name: each for name, each in POLICY.items() if name != "cost"}
_FILES = ("scenarios.csv", "scenarios_blocks.csv", "scenarios.png")
_BY_SCENARIO = tuple(f"scenarios_{name}" for name in TRAVEL_FILES)


@solves(SUPPLY_ALONE | _SHARED | {"crs": ANY_CHANGE["crs"]})
def scenarios(
    job: Job,
    shock: Annotated[list[str] | None, _SHOCKS] = None,
    new_minutes: Annotated[list[str] | None, _LINES] = None,
    road_tables: Annotated[list[str] | None, _ROAD_CHANGES] = None,
    added_roads: Annotated[list[str] | None, _NEW_ROADS] = None,
    by_mode: Annotated[list[str] | None, _MODE_MINUTES] = None,
    costs: Annotated[list[str] | None, _COSTS] = None,
    closure: ClosureOption = "closed",
    large_factors: options.LargeFactors = False,
    save: options.Save = None,
) -> None:
    """Solve many shocks, new travel times or roads on one city, and rank them."""
    import pandas as pd

    from ..city.lines import with_lines
    from ..io.networks.output import lines_beside

    given = {"shock": shock, "new_minutes": new_minutes, "mode_minutes": by_mode}
    plans = _by_name(given | {"road_changes": road_tables, "new_roads": added_roads})
    files = {f"{kind}:{name}": path for name, plan in plans.items() for kind, path in plan.items()}
    run = job.start("scenarios", (*_FILES, *_BY_SCENARIO), **files)
    save_result = run.saver(save)
    shared, cost_of = job.change or ShockOptions(), _costs(costs or [], list(plans))
    changes = {}
    for name, plan in plans.items():
        policy = replace(shared.policy, cost=cost_of.get(name))
        changes[name] = _planned(replace(shared, large_factors=large_factors, policy=policy), plan)
        changes[name].check_applies(job.reading)
    inputs = replace(job, change=replace(shared, policy=Policy())).read(run)
    base = job.invert(run, inputs)
    with run.step("Solving the scenarios") as progress:
        readers = {
            n: partial(x.read_shock, inputs.observed, job.reading) for n, x in changes.items()
        }
        ranked = arsw.scenarios(base, readers, closure, **inputs.how, progress=progress)
        for name, new in ranked.results.items():
            lines = lines_beside(changes[name].new_times, base)
            ranked.results[name] = with_lines(new, lines)
    if ranked.results:
        save_result(ranked)
        with run.step("Drawing the ranking"):
            frames = {name: new.to_frame() for name, new in ranked.results.items()}
            tables = (ranked.to_frame(), pd.concat(frames, names=["scenario"]))
            written = dict(zip(_FILES, (*tables, ranked.plot()), strict=True))
            travel = {name: travel_of(new).files for name, new in ranked.results.items()}
            for file in next(iter(travel.values())):
                each = {name: files[file] for name, files in travel.items()}
                written[f"scenarios_{file}"] = pd.concat(each, names=["scenario"]).droplevel(1)
        summary = ranked.summary() | job.summary() | {"converged": not ranked.failures}
        summary |= {"costs": cost_of} if cost_of else {}
        run.finish(ranked, summary, written)
    if ranked.failures:
        rest = "The others are written." if ranked.results else "Nothing is written."
        error = InputError if ranked.refused else ConvergenceError
        raise error(f"These scenarios failed: {first_few(ranked.failures)}. {rest}")


def _planned(shared: ShockOptions, plan: dict[str, Any]) -> ShockOptions:
    by_mode = [f"{kind.partition(':')[2]}={path}" for kind, path in plan.items() if ":" in kind]
    roads = {kind: plan.get(kind) for kind in ("road_changes", "new_roads")}
    travel = TravelChanges(**roads, mode_minutes=by_mode)
    return replace(
        shared, shock=plan.get("shock"), new_minutes=plan.get("new_minutes"), travel=travel
    )


def _by_name(given: dict[str, list[str] | None]) -> dict[str, dict[str, Any]]:
    """Each scenario's files. Without a name it has its file's, or its path if that is in doubt."""
    listed = [_split(kind, text) for kind, texts in given.items() for text in texts or ()]
    if not listed:
        raise InputError(
            "There is no scenario. Give --shock FILE or --new-minutes FILE for each, or with "
            "traffic or modes --road-changes, --new-roads or --mode-minutes."
        )
    taken = Counter(name or path.stem for _, name, path in listed)
    plans: dict[str, dict[str, Any]] = {}
    for kind, name, path in listed:
        flag = "--" + kind.partition(":")[0].replace("_", "-")
        if not path.exists():
            raise InputError(f"{flag}: there is no file {path}.")
        name = name or (path.stem if taken[path.stem] == 1 else str(path))
        (name,) = spelt_as([name], plans)
        if kind in plans.setdefault(name, {}):
            raise InputError(f"Scenario {name!r} has {flag} twice. Give each a name of its own.")
        plans[name][kind] = path
    return plans


def _costs(given: list[str], names: list[str]) -> dict[str, float]:
    """For no scenario or for each, so that none is ranked as if it were free."""
    named = [text for text in given if "=" in text]
    for_all = [f"{name}={text}" for text in given if "=" not in text for name in names]
    costs = options.numbers("cost", for_all + named, "a scenario and its cost, as in tram=5e7")
    costs = dict(zip(spelt_as(list(costs), names), costs.values(), strict=True))
    if costs and set(costs) != set(names):
        raise InputError(
            f"--cost is given for {first_few(costs)}, but the scenarios are {first_few(names)}. "
            "Give one for each, or one without a name for the rest."
        )
    return costs


def _split(kind: str, text: str) -> tuple[str, str, Path]:
    """The kind of file, its scenario and its path. A mode's kind is as in mode_minutes:train."""
    name, equals, path = text.partition("=")
    name, path = (name.strip(), path) if equals and not Path(text).exists() else ("", text)
    if kind != "mode_minutes":
        return kind, name, Path(path)
    _, mode, file = _split("", path)
    if not name:
        raise InputError(f"--mode-minutes {text}: name the mode, as in train={text}.")
    return (f"{kind}:{mode}", name, file) if mode else (f"{kind}:{name}", "", file)


@solves(ANY_CHANGE)
def decompose(
    job: Job,
    closure: Annotated[
        Closure | None, Option(help="Solve only this kind of city, and not both.")
    ] = None,
) -> None:
    """Split a change's effects into time saved, relocation and spillovers."""
    from ..city.provenance import parameter_lines, parameters_of

    run = job.start("decompose", ["decomposition.csv"])
    if job.change is None or job.change.is_empty:
        raise InputError(f"There is nothing to decompose. Give {job.changes}.")
    inputs = job.read(run)
    base = job.invert(run, inputs)
    closures = [closure] if closure else get_args(Closure)
    with run.step(f"Solving {2 * len(closures)} equilibria"):
        parts = arsw.decompose(base, inputs.shock, closures, **inputs.how)
    summary = {"converged": True} | parameters_of(base) | job.summary()
    report = "\n".join([str(parts), *map(": ".join, parameter_lines(summary))])
    run.finish(report, summary, {"decomposition.csv": parts.to_frame().reset_index()})


_STARTS = Option(metavar="N", min=0, help="Look for other equilibria from so many random starts.")
_SEED = Option(metavar="N", min=0, help="The seed of the starts.")
_OUTPUTS = ("equilibria.csv", "equilibria_blocks.csv", "mode.csv")


@solves(ANY_CHANGE)
def stability(
    job: Job,
    closure: ClosureOption = "closed",
    starts: Annotated[int, _STARTS] = 0,
    seed: Annotated[int, _SEED] = 0,
) -> None:
    """Check whether a city, observed or after a shock, is stable."""
    import pandas as pd

    from ..analysis.stability import checked_starts
    from ..city.data import with_names

    run = job.start("stability", _OUTPUTS)
    checked_starts(starts, seed)
    inputs = job.read(run)
    base = job.invert(run, inputs)
    with run.step("Checking the equilibrium") as progress:
        report = arsw.stability(
            base, inputs.shock, closure, **inputs.how, starts=starts, seed=seed, progress=progress
        )
    cities = dict(enumerate(result.to_frame() for result in report.equilibria))
    tables = (
        report.to_frame(),
        pd.concat(cities, names=["equilibrium"]).reset_index(),
        with_names(report.mode.to_frame(), base),
    )
    summary = report.equilibria[0].summary() | report.summary() | {"seed": seed} | job.summary()
    run.finish(report, summary, dict(zip(_OUTPUTS, tables, strict=True)))
