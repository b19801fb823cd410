"""`jaxarsw grid`, `lodes` and `spread`, which make a table of blocks."""

import contextlib
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option
from typer.models import OptionInfo

import jaxarsw as arsw

from ..errors import InputError, notice
from . import options
from .reading import Reading, reads_blocks
from .run import Output, Run


@reads_blocks
def grid(
    blocks: options.Blocks,
    size: Annotated[float, Option(metavar="METRES", help="From one cell's centre to the next.")],
    out: options.Out,
    reading: Reading,
    shape: Annotated[Literal["square", "hexagon"], Option(help="The cells' shape.")] = "square",
    total: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further column to add up. May be repeated."),
    ] = None,
    mean: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A further column to average. May be repeated."),
    ] = None,
    crs: options.Crs = None,
) -> None:
    """Move block data onto square or hexagonal cells, keeping the totals."""
    from ..io.blocks.places import read_places
    from ..transport.grid import Grid
    from ..workflows.grid import move_to_grid

    cells, totals, means = Grid(size, shape), total or [], mean or []
    run = Run("grid", out, ["blocks.csv", "shares.csv"], blocks=blocks, **reading.inputs)
    with run.step("Moving the blocks"):
        places = read_places(reading.of(blocks).files, crs, [*totals, *means])
        if reading.sources.types:
            notice(
                f"{reading.city_file}: its types are not moved. Name their columns with --total "
                "and --mean."
            )
        moved = move_to_grid(places, cells, totals, means)
    counts = {"blocks": len(places.ids), "cells": len(moved.cells)}
    run.finish(
        f"{counts['blocks']:,} blocks in {counts['cells']:,} cells",
        counts | {"size": size, "shape": shape, "crs": moved.crs},
        {"blocks.csv": moved.cells, "shares.csv": moved.shares},
    )


_TO_ADD = "Add minutes, and substitution under [parameters], or give them to each command."


def lodes(
    files: Annotated[
        list[Path], Argument(metavar="OD_FILE...", help="The od_main and od_aux files of one year.")
    ],
    crosswalk: Annotated[
        list[Path], Option(metavar="FILE", help="A state's xwalk file. May be repeated.")
    ],
    out: options.Out,
    county: Annotated[
        list[str] | None,
        Option(
            metavar="CODE|NAME",
            help="A county to keep, as in 17031 or Cook. May be repeated. By default, all.",
        ),
    ] = None,
    level: Annotated[
        Literal["tract", "block-group"], Option(help="The zones to add up to.")
    ] = "tract",
    jobs: Annotated[
        str, Option(metavar="NAME", help="The column of jobs, such as SE03 for high earners.")
    ] = "S000",
    areas: Annotated[
        Path | None, Option(metavar="FILE", help="A Gazetteer or TIGER file of GEOID and ALAND.")
    ] = None,
    without_aux: Annotated[
        bool, Option("--without-aux", help="Go on although a file of one of the states is lacking.")
    ] = False,
    types: Annotated[
        Literal["earnings", "age", "industry"] | None,
        Option(help="Make three types of worker from these segments, and a city file."),
    ] = None,
    wage: Annotated[
        list[str] | None,
        Option(metavar="TYPE=NUMBER", help="A type's wage, as in low=9000. Give one for each."),
    ] = None,
) -> None:
    """Make a US city's blocks and flows from the Census Bureau's LODES files."""
    from ..io.city_file import city_toml
    from ..io.lodes import read_lodes, segment_wages

    if types and jobs != "S000":
        raise InputError("--types parts all jobs, and --jobs counts only some. Give one of them.")
    if wage and not types:
        raise InputError("--wage is that of a type of worker, so it needs --types.")
    stated = options.numbers("wage", wage, "a type and its wage, as in low=9000")
    wages, assumed = segment_wages(types, stated) if types else ({}, "")
    run = Run("lodes", out, ["blocks.csv", "flows.csv", *["city.toml"] * bool(types)], areas=areas)
    for name, paths in (("od", files), ("crosswalk", crosswalk)):
        run.add_inputs({f"{name}_{number}": path for number, path in enumerate(paths, 1)})
    with run.step("Reading the files") as progress:
        how = level, jobs, areas, progress, without_aux, types
        city = read_lodes(files, crosswalk, county or (), *how)
        if assumed:
            notice(assumed)
        if areas is None:
            notice("LODES has no land areas, which spillovers need. Add them with --areas FILE.")
    commuters, counties = float(city.flows.commuters.sum()), sorted(set(city.blocks.county))
    summary: dict[str, object] = {"blocks": len(city.blocks), "level": level, "counties": counties}
    summary |= {"jobs": jobs, "commuters": commuters, "pairs": len(city.flows)}
    summary |= {"commuting_in": city.commuting_in, "commuting_out": city.commuting_out}
    lines = [
        f"{len(city.blocks):,} zones, with {commuters:,.0f} commuters between "
        f"{len(city.flows):,} pairs",
        *(f"  {n:<10}{city.flows[n].sum():,.0f}, with a wage of {wages[n]:,.10g}" for n in wages),
        f"Left out: {city.commuting_in:,.0f} who commute in from elsewhere, and "
        f"{city.commuting_out:,.0f} who commute out",
    ]
    written: dict[str, Output] = {"blocks.csv": city.blocks, "flows.csv": city.flows}
    if types:
        summary |= {"segments": types, "wages": wages, "wages_assumed": bool(assumed)}
        keys: dict[str, Any] = {"blocks": [out / "blocks.csv"], "flows": out / "flows.csv"}
        keys["types"] = {name: {"wages": each} for name, each in wages.items()}
        written["city.toml"] = city_toml(keys, out, [_TO_ADD, *filter(None, [assumed])])
    run.finish("\n".join(lines), summary, written)


_DISTRICTS = Argument(metavar="DISTRICTS", help="A table of totals by district or by street.")
_BLOCKS = Argument(metavar="BLOCKS", help="A table or layer of id, district and any weight.")
_ELASTICITY = Option(
    metavar="NUMBER|fit", help="Raise weights to this power, or fit it to the totals."
)


def _column(text: str) -> OptionInfo:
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

    run = Run("spread", out, ["spread.csv"], districts=districts, blocks=blocks, links=links)
    how: dict[str, Any] = {"by": by, "weight": weight, "elasticity": elasticity}
    how |= {"fallback": fallback, "rate": rate, "id_column": id_column}
    how["blanks_as_zero"] = blanks_as_zero
    with contextlib.suppress(ValueError):
        how["elasticity"] = float(elasticity)
    with run.step("Spreading the totals"):
        table = arsw.spread_totals(districts, blocks, total, links=links, **how)
    lines = (f"{x.sum():,.10g} of {name} in {(x > 0).sum():,} blocks" for name, x in table.items())
    summary = {"blocks": len(table), "totals": table.sum().to_dict()} | how
    run.finish("\n".join(lines), summary, {"spread.csv": table})
