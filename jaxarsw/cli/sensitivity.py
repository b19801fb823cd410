"""`jaxarsw sensitivity`."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Option

from ..analysis.sensitivity import Sensitivity, check_interval_options
from ..analysis.stability import stability_of
from ..analysis.uncertainty import check_centre, checked_covariance
from ..city.inversion import invert
from ..city.params import Params
from ..city.results import LEVELS, RATIOS
from ..errors import InputError, first_few, notice
from ..io.estimates import read_estimate
from ..io.links import read_links
from ..io.params import read_params
from ..io.results import table_csv
from ..numerics.limits import TOLERANCE
from . import options, scenario
from .reading import Reading, reads_city
from .run import Run

_OUTCOME = Option("--outcome", metavar="NAME", help="Also by block, as in wage. May be repeated.")
_LINKS = Option(metavar="FILE", help="CSV of from_id, to_id: pairs on which to value a minute.")
_ESTIMATE = Option(metavar="FILE", help="An estimate's summary.json, for parameters and intervals.")
_LEVEL = Option(metavar="NUMBER", help="The confidence level of the intervals.")
_DRAWS = Option(metavar="N", min=0, help="Check the intervals by solving at so many draws.")
_SEED = Option(metavar="N", min=0, help="The seed of the draws.")
_HOLD = Option("--hold-fundamentals", help="Do not invert again when a parameter changes.")
_TABLES = ("by_parameter", "by_shock", "by_data", "floor_space", "outcomes", "links", "intervals")
_OUTPUTS = ("sensitivity.png", *(f"{name}.csv" for name in _TABLES))


@reads_city
def sensitivity(
    blocks: options.Blocks,
    minutes: options.Minutes,
    out: options.Out,
    reading: Reading,
    shock: scenario.ShockFile = None,
    new_minutes: scenario.NewMinutes = None,
    closure: scenario.ClosureOption = scenario.Closure.closed,
    floor_supply_elasticity: scenario.SupplyElasticity = "0",
    outcomes: Annotated[list[str] | None, _OUTCOME] = None,
    links: Annotated[Path | None, _LINKS] = None,
    estimate: Annotated[Path | None, _ESTIMATE] = None,
    level: Annotated[float, _LEVEL] = 0.95,
    draws: Annotated[int, _DRAWS] = 0,
    seed: Annotated[int, _SEED] = 0,
    hold_fundamentals: Annotated[bool, _HOLD] = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Find a counterfactual's elasticities, intervals and marginal values."""
    from ..report.maps import png
    from ..report.sensitivity import figure

    inputs = {"blocks": blocks, "minutes": minutes, "shock": shock, "new_minutes": new_minutes}
    inputs |= {"links": links, "estimate": estimate, "params": params_file}
    run = Run("sensitivity", out, _OUTPUTS, **inputs)
    limits, by_block = options.limits(tolerance, max_steps), _checked_outcomes(outcomes or [])
    check_interval_options(level, draws, seed)
    if draws and not estimate:
        raise InputError("--draws needs --estimate, whose covariance it draws from.")
    run.add_inputs(reading.inputs)
    with run.step("Reading the files") as progress:
        params, covariance = _read_parameters(estimate, params_file, settings or [])
        city = reading.city(blocks, minutes, progress)
        change = scenario.read_shock(city, shock, new_minutes, reading)
        supply, said = scenario.read_supply(run, city, floor_supply_elasticity, reading)
        pairs = read_links(links, list(city.index)) if links else None
        if not (shock or new_minutes):
            notice("With no --shock and no --new-minutes, parameters and data change no ratio.")
    with run.step(f"Inverting {city.size:,} blocks"):
        base = invert(city, params, **limits)
    how: dict[str, Any] = dict(supply)
    with run.step("Solving for the new equilibrium") as progress:
        study = Sensitivity(
            base,
            change,
            closure.value,
            reinvert=not hold_fundamentals,
            progress=progress,
            **how,
            **limits,
        )
        progress("Checking its stability")
        stability = stability_of(study._scenario, 0, 0, progress)
        welfare, tables = study._scenario.welfare, _tables(study, by_block, pairs)
        if covariance is not None:
            wanted = list(dict.fromkeys([welfare, *RATIOS, *by_block]))
            intervals = study.intervals(covariance, wanted, level=level, draws=draws, seed=seed)
            tables["intervals"] = intervals
            interval = intervals.loc[[welfare]].to_dict("records")[0]
            how["interval"] = interval | {"level": level, "seed": seed}
    with run.step("Drawing the figure"):
        files = {f"{name}.csv": table_csv(table.reset_index()) for name, table in tables.items()}
        files["sensitivity.png"] = png(figure(study, covariance=covariance, level=level))
        if stale := [name for name in _OUTPUTS if name not in files and (out / name).exists()]:
            notice(f"From an earlier run, and not replaced: {first_few(stale)} in {out}.")
    summary = study.result.summary() | how | said | {"tolerance": tolerance, "outcome": welfare}
    summary |= {"reinverted": not hold_fundamentals, "stability": stability.summary()}
    summary["elasticities"] = tables["by_parameter"]["elasticity"].to_dict()
    run.finish(f"{study}\n{stability}\n\n{_report(tables, welfare, level)}", summary, files)


def _checked_outcomes(names: list[str]) -> list[str]:
    if unknown := [name for name in names if name not in LEVELS]:
        raise InputError(
            f"--outcome {unknown[0]}: use one of {', '.join(LEVELS)}. Utility, or in an open "
            "city population, is always reported."
        )
    return names


def _read_parameters(
    estimate: Path | None, params_file: Path | None, settings: list[str]
) -> tuple[Params, pd.DataFrame | None]:
    if estimate is None:
        return read_params(params_file, settings), None
    estimated, covariance = read_estimate(estimate)
    params = read_params(params_file, settings, estimated)
    try:
        covariance = checked_covariance(covariance, params)
        fix = "With --estimate, --params and --set may change only the others."
        check_centre(estimated, covariance.index, params, fix)
    except InputError as error:
        raise InputError(f"{estimate}: {error}") from None
    return params, covariance


def _tables(study: Sensitivity, by_block: list[str], pairs: Any) -> dict[str, pd.DataFrame]:
    tables = {"by_parameter": study.elasticities(), "by_shock": study.elasticities(by="shock")}
    if study._reinvert:
        tables["by_data"] = study.elasticities(by="data")
    tables["floor_space"] = study.floor_space_values()
    if pairs:
        tables["links"] = study.link_values(pairs)
    if by_block:
        each = {name: study.elasticities(name) for name in by_block}
        tables["outcomes"] = pd.concat(each, names=["outcome"])
    return tables


def _report(tables: dict[str, pd.DataFrame], welfare: str, level: float) -> str:
    table = tables["by_parameter"].drop(columns="reinverted").rename_axis(None)
    lines = [f"The ratio of {welfare}, by parameter", table.to_string(float_format="{:.4g}".format)]
    if "intervals" in tables:
        row = tables["intervals"].loc[welfare].iloc[0]
        methods = {"": "the delta method"}
        if "draws" in row:
            methods["draws_"] = f"{row.draws:,} draws, of which {row.failed_draws:,} failed"
        lines.append(f"\n{100 * level:g}% interval for {welfare}")
        for prefix, method in methods.items():
            lower, upper = (row[prefix + end] - 1 for end in ("lower", "upper"))
            lines.append(f"  {lower:+.3%} to {upper:+.3%} by {method}")
    return "\n".join(lines)
