"""The `jaxarsw` program: its commands and its exit statuses."""

from collections.abc import Sequence
from typing import Annotated, NoReturn

import jax
import typer

from .._version import __version__
from ..errors import ConvergenceError, InputError
from ..startup import setup
from . import (
    check,
    counterfactual,
    decompose,
    demo,
    device,
    estimate,
    export,
    gravity,
    grid,
    invert,
    landuse,
    lodes,
    migration,
    model_2010,
    montecarlo,
    prices,
    report,
    sensitivity,
    stability,
    trade,
    traveltimes,
)
from .run import show

BAD_INPUT, NO_CONVERGENCE = 2, 3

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
app.command()(invert.invert)
app.command()(counterfactual.counterfactual)
app.command()(decompose.decompose)
app.command()(report.report)
app.command()(export.export)
app.command()(sensitivity.sensitivity)
app.command()(stability.stability)
app.command()(gravity.gravity)
app.command()(estimate.estimate)
app.command()(montecarlo.montecarlo)
app.command()(traveltimes.traveltimes)
app.command()(grid.grid)
app.command()(lodes.lodes)
app.command()(prices.prices)
app.command()(prices.convert_prices)
app.command()(device.device)
app.add_typer(model_2010.app, name="model-2010")
app.add_typer(landuse.app, name="landuse")
app.add_typer(trade.app, name="trade")
app.add_typer(migration.app, name="migration")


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
    setup()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    try:
        app(arguments, prog_name="jaxarsw")
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except ConvergenceError as error:
        _fail(str(error), NO_CONVERGENCE)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        _fail(f"This job is too large for the memory available. {error}", BAD_INPUT)


def _fail(message: str, status: int) -> NoReturn:
    show(f"Error: {message}", style="red", stderr=True)
    raise SystemExit(status)
