"""The `jaxarsw` program: its commands and its exit statuses."""

import gc
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import jaxarsw as arsw

from .._version import __version__
from ..advice import with_flags
from ..errors import ConvergenceError, InputError
from . import (
    appraise,
    assign,
    best_policy,
    check,
    city,
    demo,
    estimate,
    experiments,
    gravity,
    landuse,
    machine,
    migration,
    model_2010,
    montecarlo,
    plot,
    prepare,
    prices,
    results,
    sensitivity,
    trade,
    traveltimes,
)
from .run import show

BAD_INPUT, NO_CONVERGENCE = 2, 3
_IN_PYTHON = {"columns": "column", "speeds": "speed", "headways": "headway", "polygons": "within"}
_IN_PYTHON |= {"lane_capacities": "lane_capacity"}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# Every start imports these modules, so each imports its slow libraries inside its command.
app.command()(demo.demo)
app.command()(check.check)
app.command()(city.invert)
app.command()(city.counterfactual)
app.command()(city.scenarios)
app.command()(city.decompose)
app.command()(best_policy.best_policy)
app.command()(results.report)
app.command()(plot.plot)
app.command()(results.export)
app.command()(sensitivity.sensitivity)
app.command()(city.stability)
app.command()(gravity.gravity)
app.command()(estimate.estimate)
app.command()(experiments.experiments)
app.command()(montecarlo.montecarlo)
app.command()(traveltimes.traveltimes)
app.command()(assign.assign)
app.command()(appraise.appraise)
app.command()(appraise.design)
app.command()(prepare.grid)
app.command()(prepare.lodes)
app.command()(prepare.spread)
app.command()(prices.prices)
app.command()(prices.convert_prices)
app.command()(machine.device)
app.command()(machine.cache)
app.add_typer(model_2010.app, name="model-2010")
app.add_typer(landuse.app, name="landuse")
app.add_typer(trade.app, name="trade")
app.add_typer(migration.app, name="migration")


class _Command(TyperCommand):
    """It starts JAX once its arguments are accepted, so that help and mistakes need not wait."""

    def invoke(self, ctx: Any) -> object:
        arsw.setup()
        with with_flags(flags_of(self)):
            return super().invoke(ctx)


def flags_of(command: TyperCommand) -> dict[str, list[str]]:
    """A command's flags, by the names that these options have in Python."""
    flags = {
        each.opts[0][2:].replace("-", "_"): [*each.opts, *each.secondary_opts]
        for each in command.params
        if each.opts[0].startswith("--")
    }
    own = {name.replace("flow_", "flow_options.", 1): name for name in flags} | _IN_PYTHON
    return flags | {name: flags[flag] for name, flag in own.items() if flag in flags}


for _group in (app, model_2010.app, landuse.app, trade.app, migration.app):
    for _command in _group.registered_commands:
        _command.cls = _Command


def _print_version(wanted: bool) -> None:
    if wanted:
        show(f"jaxarsw {__version__}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
)


@app.callback()
def _start(version: Annotated[bool, _VERSION] = False) -> None:
    """Quantitative spatial economics: invert a city, and predict what a policy does."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    is_process = arguments is None
    if is_process:
        # Imports and tracing make millions of lasting objects, which need not be searched.
        gc.set_threshold(500_000, 10, 10)
    try:
        app(arguments, prog_name="jaxarsw")
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except ConvergenceError as error:
        _fail(str(error), NO_CONVERGENCE)
    except (MemoryError, RuntimeError) as error:  # JAX's errors are of the second kind
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        _fail(f"This job is too large for the memory available. {error}", BAD_INPUT)
    finally:
        if is_process:
            gc.freeze()  # or Python would search them all again as it exits


def _fail(message: str, status: int) -> NoReturn:
    show(f"Error: {message}", style="red", stderr=True)
    raise SystemExit(status)
