"""`jaxarsw sensitivity`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import jaxarsw as arsw

from ..errors import InputError, notice
from .gravity import SAVED
from .job import ANY_CHANGE, ClosureOption, Job, solves

if TYPE_CHECKING:
    import pandas as pd

    from ..analysis.uncertainty import Uncertain


_OUTCOME = Option(
    "--outcome",
    metavar="NAME",
    help="An outcome to report by block, such as wage. May be repeated.",
)
_LINKS = Option(metavar="FILE", help="CSV of from_id, to_id: pairs on which to value a minute.")
_ESTIMATE = Option(metavar="FILE", help="An estimate's summary.json, for parameters and intervals.")
_GRAVITY = Option(
    "--gravity",
    metavar="[TYPE=]DIR",
    help="The folder of gravity, for nu and intervals. Give one for each type of worker.",
)
_FIT_GRAVITY = Option("--fit-gravity", help="Take intervals from gravity on the city's own flows.")
_LEVEL = Option(metavar="NUMBER", help="The confidence level of the intervals.")
_DRAWS = Option(metavar="N", min=0, help="Check the intervals by solving at so many draws.")
_SEED = Option(metavar="N", min=0, help="The seed of the draws.")
_HOLD = Option("--hold-fundamentals", help="Do not invert again when a parameter changes.")
_SOURCES = "--estimate, --gravity or --fit-gravity"
_TABLES = ("by_parameter", "by_shock", "by_data", "floor_space", "outcomes", "links", "intervals")
_OUTPUTS = ("sensitivity.png", *(f"{name}.csv" for name in _TABLES))


@solves(ANY_CHANGE)
def sensitivity(
    job: Job,
    closure: ClosureOption = "closed",
    outcomes: Annotated[list[str] | None, _OUTCOME] = None,
    links: Annotated[Path | None, _LINKS] = None,
    estimate: Annotated[Path | None, _ESTIMATE] = None,
    gravity: Annotated[list[str] | None, _GRAVITY] = None,
    fit_gravity: Annotated[bool, _FIT_GRAVITY] = False,
    level: Annotated[float, _LEVEL] = 0.95,
    draws: Annotated[int, _DRAWS] = 0,
    seed: Annotated[int, _SEED] = 0,
    hold_fundamentals: Annotated[bool, _HOLD] = False,
) -> None:
    """Find a counterfactual's elasticities, intervals and marginal values."""
    from ..analysis.sensitivity import check_interval_options, usual_outcomes
    from ..city.parts.core import welfare_of
    from ..city.parts.types import BY_BLOCK
    from ..city.results import LEVELS
    from ..io.pairs.sources import read_links
    from ..report.sensitivity import figure

    saved = _saved_fits(gravity or [])
    fits = {f"gravity:{kind}".rstrip(":"): path for kind, path in saved.items()}
    run = job.start("sensitivity", _OUTPUTS, links=links, estimate=estimate, **fits)
    by_block = outcomes or []
    kinds = job.reading.sources.keys.get("types") or ()
    for name in by_block:
        if name not in (*LEVELS, *(f"{each}_{kind}" for each in BY_BLOCK for kind in kinds)):
            raise InputError(
                f"--outcome {name}: use one of {', '.join(LEVELS)}. Utility, or in an open "
                "city population, is always reported."
            )
    check_interval_options(level, draws, seed)
    sources = sum(map(bool, (estimate, saved, fit_gravity)))
    if sources > 1:
        raise InputError(f"Intervals come from one of {_SOURCES}. Give only one.")
    if draws and not sources:
        raise InputError(f"--draws needs {_SOURCES}, whose covariance it draws from.")
    covariance: Uncertain | None
    params, covariance = job.estimated(run, estimate)
    if saved:
        with run.step("Reading gravity"):
            params, covariance = _with_fits(params, saved)
    inputs = job.read(run, params, if_unchanged="parameters and data change no ratio")
    pairs = None
    if links:
        with run.step("Reading the links"):
            pairs = read_links(links, list(inputs.observed.city.index))
    base = job.invert(run, inputs)
    if fit_gravity:
        with run.step("Fitting gravity"):
            covariance = _own_fits(base)
    how: dict[str, object] = {}
    with run.step("Solving for the new equilibrium") as progress:
        study = arsw.Sensitivity(
            base,
            inputs.shock,
            closure,
            reinvert=not hold_fundamentals,
            progress=progress,
            **inputs.how,
        )
        welfare, tables = welfare_of(study.result), {}
        if covariance is not None:  # first, since it may be refused
            wanted = list(dict.fromkeys([*usual_outcomes(study.result), *by_block]))
            intervals = study.intervals(covariance, wanted, level=level, draws=draws, seed=seed)
            tables["intervals"] = intervals
            row = intervals.loc[[welfare]].drop(columns="name", errors="ignore")
            how["interval"] = row.to_dict("records")[0] | {"level": level, "seed": seed}
        progress("Checking its stability")
        stability = study.stability()
        tables = _tables(study, by_block, pairs) | tables
    with run.step("Drawing the figure"):
        files = {f"{name}.csv": table.reset_index() for name, table in tables.items()}
        files["sensitivity.png"] = figure(study, covariance=covariance, level=level)
    summary = study.result.summary() | how | job.summary() | {"outcome": welfare}
    summary |= {"reinverted": not hold_fundamentals, "stability": stability.summary()}
    summary["gain_elasticities"] = tables["by_parameter"]["gain_elasticity"].to_dict()
    summary["elasticities"] = tables["by_parameter"]["elasticity"].to_dict()
    run.finish(f"{study}\n{stability}\n\n{_report(tables, welfare, level)}", summary, files)


def _saved_fits(given: list[str]) -> dict[str, Path]:
    """The file of each type's fit, or under "" that of everyone's."""
    saved = {}
    for text in given:
        kind, _, place = ("", "", text) if Path(text).exists() else text.rpartition("=")
        path = Path(place, SAVED) if Path(place).is_dir() else Path(place)
        saved[kind] = path.with_name(SAVED) if path.name == "summary.json" else path
        if not saved[kind].is_file():
            raise InputError(
                f"--gravity {text}: there is no {saved[kind]}. Run jaxarsw gravity, and give the "
                "folder that it wrote."
            )
    if len(saved) < len(given) or ("" in saved and len(saved) > 1):
        raise InputError("Give --gravity once, or once for each type, as in --gravity low=DIR.")
    return saved


def _with_fits(params: "arsw.Params", saved: dict[str, Path]) -> "tuple[arsw.Params, Uncertain]":
    """A nu that is only borrowed gives way to everyone's fit."""
    from ..city.params import BORROWED, FITTED

    fits = {}
    for kind, path in saved.items():
        fit = arsw.load(path)
        if not isinstance(fit, arsw.Gravity):
            raise InputError(f"--gravity: {path} is not a result of jaxarsw gravity.")
        fits[kind] = fit
    if "" in fits and params.origins.get("nu") == BORROWED:
        nu, _ = next(iter(fits[""].slopes().values()))
        notice(f"nu is {nu:.4g}, from {saved['']}.")
        params = params.replace(nu=nu).marked(FITTED, "nu")
    return params, fits.get("", fits)


def _own_fits(base: "arsw.Inversion") -> "Uncertain":
    """Gravity on the commuters of everyone, or of each type."""
    flows = dict(zip(base.types or [""], base.flows_by_type or [base.observed_flows], strict=True))
    fits = {}
    for kind, pairs in flows.items():
        if pairs is None:
            whose = f" of type {kind}" * bool(kind)
            raise InputError(f"--fit-gravity needs the flows{whose}. Give them, or use --gravity.")
        fits[kind] = arsw.gravity(pairs.to_scipy().toarray(), base.city)
    return fits.get("", fits)


def _tables(
    study: "arsw.Sensitivity", by_block: list[str], pairs: list[tuple[str, str]] | None
) -> "dict[str, pd.DataFrame]":
    import pandas as pd

    tables = {"by_parameter": study.elasticities(), "by_shock": study.elasticities(by="shock")}
    if tables["by_parameter"]["reinverted"].all():
        tables["by_data"] = study.elasticities(by="data")
    if "floor_price" not in study.result.assumed:  # otherwise floor space has no unit
        tables["floor_space"] = study.floor_space_values()
    if pairs:
        tables["links"] = study.link_values(pairs)
    if by_block:
        each = {name: study.elasticities(name) for name in by_block}
        tables["outcomes"] = pd.concat(each, names=["outcome"])
    return tables


def _report(tables: "dict[str, pd.DataFrame]", welfare: str, level: float) -> str:
    table = tables["by_parameter"][["value", "gain_elasticity", "derivative"]].rename_axis(None)
    title = f"The gain in {welfare}, by parameter. An elasticity of 1: 1% more adds 1% of the gain."
    lines = [title, table.to_string(float_format="{:.4g}".format)]
    if "intervals" in tables:
        for outcome, row in tables["intervals"].xs("", level="id").iterrows():
            methods = {"": "the delta method"}
            if "draws" in row:
                methods["draws_"] = f"{row.draws:,} draws, of which {row.failed_draws:,} failed"
            lines.append(f"\n{100 * level:g}% interval for {outcome}")
            for prefix, method in methods.items():
                lower, upper = (row[prefix + end] - 1 for end in ("lower", "upper"))
                span = f"{lower:+.3%} to {upper:+.3%}" if lower <= upper else "none"  # or else NaN
                lines.append(f"  {span} by {method}")
    return "\n".join(lines)
