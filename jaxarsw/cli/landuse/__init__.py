"""`jaxarsw landuse`."""

import typer

from .estimate import estimate
from .prepare import prepare
from .solve import france, illustration

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Land use and urban expansion.")
for _command in (illustration, prepare, france, estimate):
    app.command()(_command)
