"""`jaxarsw spread`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from . import options
from .run import Run

_DISTRICTS = Argument(metavar="DISTRICTS", help="A table of totals by district or by street.")
_BLOCKS = Argument(metavar="BLOCKS", help="A table or layer of id, district and any weight.")
_ELASTICITY = Option(
    metavar="NUMBER|fit", help="Raise weights to this power, or fit it to the totals."
)


def _column(text: str) -> Any:
    return Option(metavar="COLUMN", help=text)


def spread(
    districts: Annotated[Path, _DISTRICTS],
    blocks: Annotated[Path, _BLOCKS],
    out: options.Out,
    total: Annotated[
        list[str] | None,
        _column("What to spread, by default workers and residents. May be repeated."),
    ] = None,
    by: Annotated[str, _column("What names the district or street.")] = "district",
    weight: Annotated[str | None, _column("Each block's weight. By default all are equal.")] = None,
    elasticity: Annotated[str, _ELASTICITY] = "1",
    links: Annotated[
        Path | None, options.file("A table of the blocks' ids on each street, a row for each.")
    ] = None,
    fallback: Annotated[
        str | None, _column("A wider area, for totals that find no block with weight.")
    ] = None,
    rate: Annotated[
        str | None, _column("Each block's share to keep, such as the share who work.")
    ] = None,
    id_column: Annotated[str, _column("The blocks' ids.")] = "id",
    blanks_as_zero: Annotated[
        bool, Option("--blanks-as-zero", help="Read blank weights and totals as 0.")
    ] = False,
) -> None:
    """Spread totals by district or by street over blocks."""
    from ..io.results.encode import table_csv
    from ..workflows.totals import spread_totals

    run = Run("spread", out, ["spread.csv"], districts=districts, blocks=blocks, links=links)
    how: dict[str, Any] = {"by": by, "weight": weight, "elasticity": elasticity}
    how |= {
        "fallback": fallback,
        "rate": rate,
        "id_column": id_column,
        "blanks_as_zero": blanks_as_zero,
    }
    with contextlib.suppress(ValueError):
        how["elasticity"] = float(elasticity)
    with run.step("Spreading the totals"):
        table = spread_totals(districts, blocks, total, links=links, **how)
    lines = (f"{x.sum():,.10g} of {name} in {(x > 0).sum():,} blocks" for name, x in table.items())
    summary = {"blocks": len(table), "totals": table.sum().to_dict()} | how
    run.finish("\n".join(lines), summary, {"spread.csv": table_csv(table)})
