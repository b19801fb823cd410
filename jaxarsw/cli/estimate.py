"""`jaxarsw estimate`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument

from ..advice import with_keys
from ..errors import notice
from . import options
from .run import Run

_STUDY = Argument(metavar="STUDY", help="TOML that names the periods, episodes and targets.")
_OUTPUTS = (
    *(f"{name}.csv" for name in ("estimates", "intervals", "robust_intervals", "tests")),
    *(f"{name}.csv" for name in ("moments", "weights", "decay", "identification", "correlogram")),
    *(f"{name}.png" for name in ("profiles", "contours", "residuals", "correlogram")),
    "estimates.tex",
    "params.toml",
)


def estimate(
    study_file: Annotated[Path, _STUDY],
    out: options.Out,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    save: options.Save = None,
) -> None:
    """Estimate the parameters by GMM. --params and --set change the study's start."""
    import pandas as pd

    from ..estimation.gmm import estimate as gmm
    from ..estimation.gmm.restrictions import table_of_tests
    from ..io.params import params_toml, read_params
    from ..io.settings import located
    from ..io.study import read_study
    from ..io.study.keys import STUDY
    from ..report.estimates import figures

    run = Run("estimate", out, _OUTPUTS, study=study_file, params=params_file)
    with run.step("Reading the study") as progress:
        study = read_study(study_file)
        run.add_inputs(study.files)
        save_result = run.saver(save)
        starts = [read_params(params_file, settings or (), start) for start in study.starts]
        episodes, targets = study.load(progress)
        arguments = study.arguments(episodes, targets)
    with run.step("Estimating") as progress, located(study_file), with_keys(STUDY):
        fit = gmm.estimate(episodes, targets, starts, **arguments, progress=progress)
        counted = fit.summary()["own_block"] if episodes else fit.params.own_block
        if counted != fit.params.own_block:
            notice(
                f"The moments use own_block = {str(counted).lower()}, but params.toml keeps the "
                "start's, which is the opposite. To make them agree, set it both at the top of "
                "the study and under [start]."
            )
    with run.step("Testing"):
        robust, tests = fit.robust_intervals(), table_of_tests(fit, study.restrictions)
    with run.step("Drawing the figures"):
        pictures = {f"{name}.png": figure for name, figure in figures(fit).items()}
    moments = fit.moments()
    files = {
        "estimates.csv": fit.to_frame(),
        "estimates.tex": fit.to_latex().encode(),
        "intervals.csv": fit.intervals(),
        "robust_intervals.csv": robust.assign(pieces=robust["pieces"].map(_spans)),
        "tests.csv": tests,
        "moments.csv": moments,
        "weights.csv": pd.DataFrame(fit.weights, moments.index, list(moments.index)),
        "correlogram.csv": fit.correlogram(),
        "decay.csv": fit.decay_table(),
        "identification.csv": fit.identification(),
        "params.toml": params_toml(fit.params, fit.flags),
    }
    summary = fit.summary() | {"starts": [start.to_dict() for start in starts]}
    save_result(fit)
    shown = tests.to_string(index=False, float_format="{:.4g}".format)
    run.finish(f"{fit}\n\n{shown}" if len(tests) else fit, summary, files | pictures)


def _spans(pieces: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"[{low:.6g}, {high:.6g}]" for low, high in pieces)
