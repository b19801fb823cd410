"""How a script runs one of the package's experiments on a simulated economy."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from berlin import SYNTHETIC, Berlin, arguments, berlin
from history import as_drawn

from jaxarsw import ConvergenceError, InputError
from jaxarsw.analysis.experiments.setting import Setting
from jaxarsw.cli.experiments import carry_out, start
from jaxarsw.cli.main import BAD_INPUT, NO_CONVERGENCE
from jaxarsw.cli.run import Run, show


@contextlib.contextmanager
def started(name: str, about: str) -> Iterator[tuple[Run, Berlin, str]]:
    """The run, the city that the options ask for, and what outputs must say of it."""
    options = arguments(about)
    source = None if options.geometry == SYNTHETIC else Path(options.geometry)
    try:
        job = start(name, options.out, {"geometry": source})
        with job.step("Building the city"):
            town = berlin(options.blocks, options.geometry)
        yield job, town, options.label
    except (InputError, ConvergenceError) as error:
        show(f"Error: {error}", style="red", stderr=True)
        raise SystemExit(BAD_INPUT if isinstance(error, InputError) else NO_CONVERGENCE) from None


def run(name: str, about: str, simulate: Callable[[Berlin], Setting] = as_drawn) -> None:
    """Print the experiment's tables, and write its files to a folder of its name."""
    with started(name, about) as (job, town, label):
        with job.step(f"Simulating {town.city.size:,} blocks"):
            setting = simulate(town)
        carry_out(job, setting, label)
