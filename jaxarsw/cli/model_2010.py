"""`jaxarsw model-2010`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxarsw as arsw

from ..defaults import FREE_2010
from ..errors import first_few, notice
from . import options
from .job import (
    PLACES_AND_TIMES,
    ClosureOption,
    Inputs,
    Job,
    require_areas,
    solves,
)
from .reading import Reading, reads_city
from .run import Run

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="The model of the Berlin paper's 2010 version.",
)

_NAME = "The 2010 model"
_UNMATCHED = ("flows", "wages", "floor_space")
LaterBlocks = Annotated[
    Path, typer.Argument(metavar="BLOCKS_AFTER", help="The blocks at the second date.")
]
LaterMinutes = Annotated[
    Path, typer.Argument(metavar="MINUTES_AFTER", help="The travel times at the second date.")
]
Free = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help=f"A parameter to estimate: by default {', '.join(FREE_2010)}. May be repeated, and "
        "may be alpha or beta.",
    ),
]


@app.command()
@solves(reads=reads_city)
def invert(job: Job) -> None:
    """Recover a city's wages and fundamentals."""

    _check_plain(job.reading)
    run = job.start("model-2010 invert", ["blocks.csv"])
    base = _invert(job, run, job.read(run))
    run.finish(base, base.summary() | job.summary(), {"blocks.csv": base.to_frame()})


@app.command()
@solves(PLACES_AND_TIMES, reads=reads_city)
def counterfactual(job: Job, closure: ClosureOption = "closed") -> None:
    """Predict a city after a shock or new travel times."""

    _check_plain(job.reading)
    run = job.start("model-2010 counterfactual", ["blocks.csv"])
    inputs = job.read(run, if_unchanged="the result is the observed city")
    base = _invert(job, run, inputs)
    with run.step("Solving for the new equilibrium"):
        new = arsw.model_2010.counterfactual(base, inputs.shock, closure, **inputs.how)
    run.finish(new, new.summary() | job.summary(), {"blocks.csv": new.to_frame()})


def _check_plain(reading: Reading) -> None:
    reading.refuse_types(_NAME)
    reading.refuse_travel(_NAME)


def _invert(job: Job, run: Run, inputs: Inputs) -> "arsw.model_2010.Inversion2010":

    city = inputs.observed.city
    require_areas("area" in city.assumed, inputs.params)
    with run.step(f"Inverting {city.size:,} blocks"):
        unused = [key for key in _UNMATCHED if key in job.reading.sources.keys]
        if unused:
            notice(f"{job.reading.city_file}: the 2010 model does not match {first_few(unused)}.")
        return arsw.model_2010.invert(city, inputs.params, **job.limits)


@app.command()
@reads_city
def estimate(
    blocks: options.Blocks,
    minutes: options.Minutes,
    blocks_after: LaterBlocks,
    minutes_after: LaterMinutes,
    out: options.Out,
    reading: Reading,
    free: Free = None,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Find the parameters at which fundamentals change least between two dates."""
    from ..io.params import read_params

    _check_plain(reading)
    inputs = {"blocks": blocks, "minutes": minutes, "params": params_file}
    run = Run("model-2010 estimate", out, ["changes.csv"], **inputs, **reading.inputs)
    run.add_inputs({"blocks_after": blocks_after, "minutes_after": minutes_after})
    with run.step("Reading the files") as progress:
        start = read_params(params_file, settings or (), reading.sources.params)
        unset = dict.fromkeys((*_UNMATCHED, "flow_weight", "flow_options"))
        before, after = (
            reading.of(table, minutes=times, **unset).load(progress).city
            for table, times in ((blocks, minutes), (blocks_after, minutes_after))
        )
    with run.step("Searching"):
        fit = arsw.model_2010.estimate(before, after, start, free=free or FREE_2010)
    run.finish(fit, fit.summary(), {"changes.csv": fit.to_frame()})
