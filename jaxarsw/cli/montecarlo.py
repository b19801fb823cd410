"""`jaxarsw montecarlo`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxarsw as arsw

from ..errors import ConvergenceError, InputError
from . import options
from .run import Output, Run

_OUTPUTS = ("replications.csv", "statistics.csv", "histograms.png", "coverage.png")
_VIOLATED = tuple(f"violation_{name}" for name in _OUTPUTS)
_GRID = 40
_STUDY = Option(
    "--study",
    metavar="FILE",
    help="The TOML file of your own study, in place of the paper's design.",
)
_COUNT = Option(metavar="N", help="How many cities to simulate, at most 100,000.")
_BATCH = Option(
    metavar="N",
    help="How many replications a device runs at once: by default up to 50, or 250 on a GPU.",
)
_PROCEDURE = Option(
    metavar="NAME", help="'paper' for the paper's own procedure, in place of the default."
)
_NOISE = Option(
    metavar="SD", help="With --study: of changes in log fundamentals, or else as fitted."
)
_REACH = Option(
    metavar="METRES", help="With --study: how far neighbours share noise. 0 for not at all."
)
_SHARED = Option(metavar="SHARE", help="With --study: how much of its variance neighbours share.")
_VIOLATION = Option(
    metavar="CHANGE",
    help="With --study: run again with log fundamentals so much higher near the event.",
)
_OWN_BLOCK = Option(
    "--simulate-own-block",
    help="Simulate with each block in its own spillovers, and estimate without.",
)


def montecarlo(
    out: options.Out,
    study_file: Annotated[Path | None, _STUDY] = None,
    replications: Annotated[int, _COUNT] = 50,
    seed: Annotated[int, Option(metavar="N", help="The seed of all draws.")] = 0,
    grid: Annotated[int, Option(metavar="N", help="Blocks along each side of the city.")] = _GRID,
    batch: Annotated[int | None, _BATCH] = None,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    procedure: Annotated[str | None, _PROCEDURE] = None,
    noise: Annotated[float | None, _NOISE] = None,
    reach: Annotated[float | None, _REACH] = None,
    shared: Annotated[float | None, _SHARED] = None,
    violation: Annotated[float | None, _VIOLATION] = None,
    simulate_own_block: Annotated[bool, _OWN_BLOCK] = False,
) -> None:
    """Test the estimator on simulations of a study. --params and --set change the truth."""
    from ..estimation.montecarlo.design import TRUTH, Design
    from ..io.params import given_params

    own = {"noise": noise, "reach": reach, "shared": shared, "violation": violation}
    given = [name for name, value in own.items() if value is not None]
    if study_file is None and given:
        raise InputError(f"--{given[0]} is for your own study. Give --study, or leave it out.")
    if study_file is not None and grid != _GRID:
        raise InputError("--grid is for the paper's design. Leave it out, or --study.")
    outputs = _OUTPUTS + _VIOLATED * bool(violation)
    run = Run("montecarlo", out, outputs, study=study_file, params=params_file)
    chosen: dict[str, Any] = {} if procedure is None else {"procedure": procedure}
    settings = settings or []
    if simulate_own_block:
        settings = [*settings, "own_block=true"]
        chosen["estimate_own_block" if study_file is None else "own_block"] = False

    def replicate(title: str, design: "Design | arsw.StudyDesign") -> "arsw.MonteCarlo":
        with run.step(title) as say:
            result = arsw.monte_carlo(
                design, replications, seed, batch=batch, folder=out, progress=say
            )
        if len(result.failed) == replications:
            raise ConvergenceError("Every replication failed, so there are no results to write.")
        return result

    truth = given_params(params_file, settings)
    if study_file is None:
        paper = Design.grid(grid, TRUTH.replace(**truth)).replace(**chosen)
        result = replicate("Simulating and estimating", paper)
        run.finish(result, {"blocks": grid**2} | result.summary(), _files(result, _OUTPUTS))
        return
    design = _read_design(study_file, run, chosen, own | {"truth": truth})
    result = replicate("Simulating and estimating", design.replace(violation=None))
    report, summary, files = str(result), result.summary(), _files(result, _OUTPUTS)
    if violation:
        violated = replicate("Again, with false moments", design)
        report += f"\n\nWith the violation, {violated}"
        summary["violation"] = violated.summary()
        files |= _files(violated, _VIOLATED)
    run.finish(report, summary, files)


def _read_design(
    path: Path, run: Run, chosen: dict[str, Any], own: dict[str, Any]
) -> "arsw.StudyDesign":
    from ..io.study import read_study

    with run.step("Reading the study") as progress:
        study = read_study(path)
        run.add_inputs(study.files)
        data = study.load(progress)
        arguments = study.arguments(*data) | {"start": study.starts} | chosen
        return arsw.StudyDesign(*data, arguments, **own)


def _files(result: "arsw.MonteCarlo", names: tuple[str, ...]) -> dict[str, Output]:

    outputs = (result.to_frame(), result.statistics(), result.plot(), result.plot("coverage"))
    return dict(zip(names, outputs, strict=True))
