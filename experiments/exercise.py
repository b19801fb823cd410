"""What the counterfactual scripts share: the Wall, tables, figures and the way to run."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from berlin import SYNTHETIC, Berlin, arguments, berlin
from matplotlib.figure import Figure

from jaxarsw import ConvergenceError, InputError, Params, Shock, counterfactual
from jaxarsw.city.results import Counterfactual, Equilibrium
from jaxarsw.cli.main import BAD_INPUT, NO_CONVERGENCE
from jaxarsw.cli.run import Run, show
from jaxarsw.estimation.reduced_form.cells import CELL_KM, CELLS
from jaxarsw.estimation.reduced_form.changes import changes_by_id
from jaxarsw.estimation.reduced_form.estimate import difference_in_differences
from jaxarsw.io.results.encode import table_csv
from jaxarsw.report.maps import png

# The divided West's population over its residents before. An assumption, not a census figure.
STAYERS = 0.8
MODELS = {"With spillovers": Params(), "Without spillovers": Params(lambda_=0.0, eta=0.0)}
OUTCOMES = {"floor_price": "Floor prices", "workers": "Jobs", "residents": "Residents"}


class Findings(NamedTuple):
    report: str
    table: pd.DataFrame
    figure: Figure


def wall(town: Berlin, productivity: Any = 1.0, amenity: Any = 1.0) -> Shock:
    """For the West, an empty East is the same as one that nobody and no spillover can reach."""
    return Shock(town.west * productivity, town.west * amenity, travel_time=town.city.travel_time)


def western_population(base: Equilibrium, town: Berlin) -> float:
    return float(np.asarray(base.residents)[town.west].sum())


def divide(base: Equilibrium, town: Berlin) -> Counterfactual:
    """The West alone, at the utility that gives it its later population."""
    population = STAYERS * western_population(base, town)
    return counterfactual(base, wall(town), population=population)


def treatment_effects(
    town: Berlin, scenarios: Mapping[str, tuple[Equilibrium, Equilibrium]]
) -> Findings:
    """The West's log changes by distance cell: a table for each outcome, a column a scenario."""
    distance = pd.Series(town.distance_km, town.city.index)[town.west]
    # A small made-up city ends before the paper's cells do.
    reach = np.ptp(distance) / 2
    cells = None if reach > CELLS * CELL_KM else distance.min() + np.linspace(0, reach, CELLS + 1)
    changes = {name: changes_by_id(pair, list(OUTCOMES))[0] for name, pair in scenarios.items()}
    reports, tables = [], []
    for outcome, title in OUTCOMES.items():
        with warnings.catch_warnings(record=True) as caught:
            fit = difference_in_differences(
                pd.DataFrame({name: change[outcome] for name, change in changes.items()}),
                distance,
                cells=None if cells is None else np.floor(100 * cells) / 100,
                coordinates=town.city.to_frame(),
                conley=min(500, 250 * reach),
            )
        for warning in caught:
            warnings.warn(f"{title}. {warning.message}", warning.category, stacklevel=1)
        reports.append(f"{title}: log change in the West, by km from the pre-war centre\n{fit}")
        tables.append(
            fit.to_frame().rename(columns={"outcome": "scenario"}).assign(outcome=outcome)
        )
    table = pd.concat(tables).set_index("outcome")
    return Findings("\n\n".join(reports), table, _effects_figure(table))


def _effects_figure(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(13, 5), layout="constrained")
    panels = figure.subplots(1, len(OUTCOMES))
    for axes, (outcome, title) in zip(panels, OUTCOMES.items(), strict=True):
        for name, rows in table.loc[[outcome]].groupby("scenario", sort=False):
            middle, margin = (rows["lower"] + rows["upper"]) / 2, 1.96 * rows["standard_error"]
            axes.errorbar(middle, rows["estimate"], margin, marker="o", capsize=3, label=name)
        axes.axhline(0, color="0.5", linewidth=0.8)
        axes.set(title=title, xlabel="km from the pre-war centre")
    panels[0].set_ylabel("Log change against the outer West, with 95% intervals")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def run(
    name: str, about: str, study: Callable[[Berlin], Findings], argv: Sequence[str] | None = None
) -> None:
    """Print a study's tables, and write its CSV, figure and summary to a folder of its name."""
    options = arguments(about, argv)
    title = f"{about.splitlines()[0].rstrip('.')} ({options.label})"
    source = None if options.geometry == SYNTHETIC else Path(options.geometry)
    files = (f"{name}.csv", f"{name}.png")
    try:
        job = Run(name, options.out / name, files, geometry=source)
        with job.step("Building the city"):
            town = berlin(options.blocks, options.geometry)
        with job.step(f"Solving for {town.city.size:,} blocks"):
            report, table, figure = study(town)
        figure.suptitle(title)
        contents = (table_csv(table.assign(data=options.label)), png(figure))
        summary = {"data": options.label, "blocks": town.city.size}
        job.finish(f"{title}\n\n{report}", summary, dict(zip(files, contents, strict=True)))
    except (InputError, ConvergenceError) as error:
        show(f"Error: {error}", style="red", stderr=True)
        raise SystemExit(BAD_INPUT if isinstance(error, InputError) else NO_CONVERGENCE) from None
