"""`jaxarsw experiments`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..errors import ConvergenceError, InputError
from . import options
from .run import Run, show

if TYPE_CHECKING:
    from ..analysis.experiments.setting import Setting

_STUDY = Argument(metavar="STUDY", help="TOML that names the periods and episodes.")
_ONLY = Option(metavar="NAME", help="Run only this experiment, such as no_cars. May be repeated.")
_SHOWN = ("nu", "epsilon", "lambda_", "delta", "eta", "rho")


def experiments(
    study_file: Annotated[Path, _STUDY],
    out: options.Out,
    only: Annotated[list[str] | None, _ONLY] = None,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Make the Berlin paper's tables from a study's own periods, each in a folder of its name."""
    from ..analysis.experiments.catalogue import EXPERIMENTS, ONLY_WHEN_NAMED
    from ..analysis.experiments.setting import Skipped
    from ..io.params import accepts_flags, given_params
    from ..io.study import read_study
    from ..io.study.experiments import load_setting

    unknown = [name for name in only or () if name not in EXPERIMENTS]
    if unknown:
        raise InputError(f"There is no experiment {unknown[0]}. Use {', '.join(EXPERIMENTS)}.")
    run = Run("experiments", out, (), study=study_file, params=params_file)
    with run.step("Reading the study") as progress:
        study = read_study(study_file)
        run.add_inputs(study.files)
        inputs = {name: Path(path) for name, path in run.inputs.items()}
        runs = {name: start(name, out, inputs) for name in EXPERIMENTS if name in (only or [name])}
        changes = given_params(params_file, settings or [])
        setting = load_setting(study, changes, progress, accepts_flags(settings or ()))
    label = "simulated economy" if study.experiments.simulated else "your own data"
    done, skipped, failed = [], {}, {}
    for name, own in runs.items():
        if name in ONLY_WHEN_NAMED and not only:
            skipped[name] = f"{ONLY_WHEN_NAMED[name]}, so it needs --only {name}"
            continue
        try:
            carry_out(own, setting, label)
            done.append(name)
        except Skipped as need:
            skipped[name] = str(need)
        except (InputError, ConvergenceError) as error:
            failed[name] = error
        show("")
    lines = [f"Done, on {label}: {', '.join(done) or 'none'}."]
    lines += [f"Skipped {name}: {need}." for name, need in skipped.items()]
    failures = {name: str(error) for name, error in failed.items()}
    summary = {"data": label, "done": done, "skipped": skipped, "failed": failures}
    run.finish("\n".join(lines), summary, {})
    if failed:
        is_input = any(isinstance(error, InputError) for error in failed.values())
        message = "\n".join(f"{name} failed. {error}" for name, error in failed.items())
        raise (InputError if is_input else ConvergenceError)(message)
    if not done or (only and skipped):
        raise InputError(f"The study lacks data for {', '.join(skipped)}. Add what is named above.")


def start(name: str, out: Path, inputs: dict[str, Path]) -> Run:
    """The run of one experiment, whose folder is checked before any work."""
    from ..analysis.experiments.catalogue import MORE_TABLES

    tables = (f"{each}.csv" for each in (name, *MORE_TABLES.get(name, ())))
    run = Run(name, out / name, (*tables, f"{name}.txt", f"{name}.png"))
    run.add_inputs(inputs)
    return run


def carry_out(run: Run, setting: "Setting", label: str) -> None:
    """Print an experiment's tables, and write them with its figure. All of them bear `label`."""
    from ..analysis.experiments import catalogue
    from ..report.experiments import figure

    name, summary = run.command, {"data": label, "blocks": setting.city.size}
    title = f"{catalogue.title(catalogue.EXPERIMENTS[name])} ({label})"
    with run.step(f"Running {name}"):
        found = catalogue.EXPERIMENTS[name](setting)
        report = f"{title}\n\n{found.report}"
        if name not in catalogue.WITHOUT_PARAMETERS:
            summary["parameters"] = values = setting.params.to_dict()
            listed = ", ".join(f"{key.rstrip('_')} {values[key]:.4g}" for key in _SHOWN)
            report += f"\n{'Estimated' if setting.uses_estimate else 'Given'} parameters: {listed}."
        picture = figure(name, found, title)
    tables = {name: found.table, **found.more}
    files = {f"{key}.csv": table.assign(data=label) for key, table in tables.items()}
    text = "\n".join([report, *(f"Note: {notice}" for notice in run.notices), ""])
    run.finish(report, summary, files | {f"{name}.txt": text.encode(), f"{name}.png": picture})
