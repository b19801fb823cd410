"""`jaxarsw sensitivity`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import jaxarsw as arsw

from ..errors import InputError
from .job import ANY_CHANGE, ClosureOption, Job, solves

if TYPE_CHECKING:
    import pandas as pd


_OUTCOME = Option(
    "--outcome",
    metavar="NAME",
    help="An outcome to report by block, such as wage. May be repeated.",
)
_LINKS = Option(metavar="FILE", help="CSV of from_id, to_id: pairs on which to value a minute.")
_ESTIMATE = Option(metavar="FILE", help="An estimate's summary.json, for parameters and intervals.")
_LEVEL = Option(metavar="NUMBER", help="The confidence level of the intervals.")
_DRAWS = Option(metavar="N", min=0, help="Check the intervals by solving at so many draws.")
_SEED = Option(metavar="N", min=0, help="The seed of the draws.")
_HOLD = Option("--hold-fundamentals", help="Do not invert again when a parameter changes.")
_TABLES = ("by_parameter", "by_shock", "by_data", "floor_space", "outcomes", "links", "intervals")
_OUTPUTS = ("sensitivity.png", *(f"{name}.csv" for name in _TABLES))


@solves(ANY_CHANGE)
def sensitivity(
    job: Job,
    closure: ClosureOption = "closed",
    outcomes: Annotated[list[str] | None, _OUTCOME] = None,
    links: Annotated[Path | None, _LINKS] = None,
    estimate: Annotated[Path | None, _ESTIMATE] = None,
    level: Annotated[float, _LEVEL] = 0.95,
    draws: Annotated[int, _DRAWS] = 0,
    seed: Annotated[int, _SEED] = 0,
    hold_fundamentals: Annotated[bool, _HOLD] = False,
) -> None:
    """Find a counterfactual's elasticities, intervals and marginal values."""
    from ..analysis.sensitivity import check_interval_options
    from ..city.parts.core import welfare_of
    from ..city.results import LEVELS, RATIOS
    from ..io.pairs.sources import read_links
    from ..report.sensitivity import figure

    run = job.start("sensitivity", _OUTPUTS, links=links, estimate=estimate)
    by_block = outcomes or []
    for name in by_block:
        if name not in LEVELS:
            raise InputError(
                f"--outcome {name}: use one of {', '.join(LEVELS)}. Utility, or in an open "
                "city population, is always reported."
            )
    check_interval_options(level, draws, seed)
    if draws and not estimate:
        raise InputError("--draws needs --estimate, whose covariance it draws from.")
    params, covariance = job.estimated(run, estimate)
    inputs = job.read(run, params, if_unchanged="parameters and data change no ratio")
    pairs = None
    if links:
        with run.step("Reading the links"):
            pairs = read_links(links, list(inputs.observed.city.index))
    base = job.invert(run, inputs)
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
        progress("Checking its stability")
        stability = study.stability()
        welfare, tables = welfare_of(study.result), _tables(study, by_block, pairs)
        if covariance is not None:
            wanted = list(dict.fromkeys([welfare, *RATIOS, *by_block]))
            intervals = study.intervals(covariance, wanted, level=level, draws=draws, seed=seed)
            tables["intervals"] = intervals
            interval = intervals.loc[[welfare]].to_dict("records")[0]
            how["interval"] = interval | {"level": level, "seed": seed}
    with run.step("Drawing the figure"):
        files = {f"{name}.csv": table.reset_index() for name, table in tables.items()}
        files["sensitivity.png"] = figure(study, covariance=covariance, level=level)
    summary = study.result.summary() | how | job.summary() | {"outcome": welfare}
    summary |= {"reinverted": not hold_fundamentals, "stability": stability.summary()}
    summary["gain_elasticities"] = tables["by_parameter"]["gain_elasticity"].to_dict()
    summary["elasticities"] = tables["by_parameter"]["elasticity"].to_dict()
    run.finish(f"{study}\n{stability}\n\n{_report(tables, welfare, level)}", summary, files)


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
        row = tables["intervals"].loc[welfare].iloc[0]
        methods = {"": "the delta method"}
        if "draws" in row:
            methods["draws_"] = f"{row.draws:,} draws, of which {row.failed_draws:,} failed"
        lines.append(f"\n{100 * level:g}% interval for {welfare}")
        for prefix, method in methods.items():
            lower, upper = (row[prefix + end] - 1 for end in ("lower", "upper"))
            span = f"{lower:+.3%} to {upper:+.3%}" if lower <= upper else "none"  # or else NaN
            lines.append(f"  {span} by {method}")
    return "\n".join(lines)
