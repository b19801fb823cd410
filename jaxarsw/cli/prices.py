"""`jaxarsw prices` and `jaxarsw convert-prices`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import jaxarsw as arsw

from ..defaults import AGE_COHORTS
from ..errors import InputError, first_few
from . import options
from .run import Run

PRICES, EFFECTS = "prices.csv", "effects.csv"


_SALES = Argument(
    metavar="SALES", help="A table of block, price, lot_area, year, and age or built."
)
_YEAR = Option("--year", metavar="YEAR", help="The year whose prices are wanted.")
_BLOCKS = Option("--blocks", metavar="FILE", help="A table whose ids set the rows, for --join.")
_COHORTS = Option(
    "--age-cohorts", metavar="AGES", help="The highest age of each cohort but the last."
)
_CLUSTERED = Option("--clustered", help="Cluster the standard errors by block.")
_TABLE = Argument(metavar="PRICES", help="A table of id, and floor_price or land_price.")
_TO = Option("--to", help="The kind of price that is wanted.")


def prices(
    sales: Annotated[Path, _SALES],
    year: Annotated[int, _YEAR],
    out: options.Out,
    blocks: Annotated[Path | None, _BLOCKS] = None,
    age_cohorts: Annotated[str, _COHORTS] = ",".join(map(str, AGE_COHORTS)),
    column: options.Columns = None,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    clustered: Annotated[bool, _CLUSTERED] = False,
) -> None:
    """Estimate each block's floor and land price from property sales."""
    from ..io.params import read_params

    run = Run("prices", out, [PRICES, EFFECTS], sales=sales, blocks=blocks, params=params_file)
    try:
        cohorts = [float(age) for age in age_cohorts.split(",")]
    except ValueError:
        raise InputError(f"--age-cohorts {age_cohorts}: write ages, as in 5,20,50.") from None
    with run.step("Reading and fitting the sales"):
        params = read_params(params_file, settings or ())
        fit = arsw.block_prices(
            sales,
            year,
            params,
            blocks=blocks,
            age_cohorts=cohorts,
            columns=options.columns(column),
            clustered=clustered,
        )
    run.finish(fit, fit.summary(), {PRICES: fit.to_frame(), EFFECTS: fit.effects})


def convert_prices(
    table: Annotated[Path, _TABLE],
    to: Annotated[Literal["land", "floor"], _TO],
    out: options.Out,
    column: options.Columns = None,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Turn floor prices into land prices, or land prices into floor prices."""
    import numpy as np
    import pandas as pd

    from ..io.params import read_params
    from ..workflows.prices import read_prices

    run = Run("convert-prices", out, [PRICES], prices=table, params=params_file)
    name = "floor_price" if to == "land" else "land_price"
    convert = arsw.to_land_price if to == "land" else arsw.to_floor_price
    with run.step("Converting the prices"):
        params = read_params(params_file, settings or ())
        given = read_prices(table, name, options.columns(column))
        new = pd.Series(convert(given, params))
    lost = (given > 0) & ~(np.isfinite(new) & (new > 0))
    if lost.any():
        raise InputError(
            f"{table}: at mu = {params.mu} the {to} price of block {first_few(given.index[lost])} "
            "is beyond the range of numbers. Divide the prices by their mean first."
        )
    report = f"{to.capitalize()} prices of {new.count():,} blocks, at mu = {params.mu}"
    frame = given.to_frame().assign(**{f"{to}_price": new})
    summary = {"to": to, "mu": params.mu, "blocks": len(new)}
    run.finish(report, summary, {PRICES: frame})
