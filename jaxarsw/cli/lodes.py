"""`jaxarsw lodes`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import notice
from . import options
from .run import Run


class Level(StrEnum):
    tract = "tract"
    block_group = "block-group"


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
    level: Annotated[Level, Option(help="The zones to add up to.")] = Level.tract,
    jobs: Annotated[
        str, Option(metavar="NAME", help="The column of jobs, such as SE03 for high earners.")
    ] = "S000",
    areas: Annotated[
        Path | None, Option(metavar="FILE", help="A Gazetteer or TIGER file of GEOID and ALAND.")
    ] = None,
    without_aux: Annotated[
        bool, Option("--without-aux", help="Go on although a file of one of the states is lacking.")
    ] = False,
) -> None:
    """Make a US city's blocks and flows from the Census Bureau's LODES files."""
    from ..io.lodes import read_lodes
    from ..io.results.encode import table_csv

    run = Run("lodes", out, ["blocks.csv", "flows.csv"], areas=areas)
    for name, paths in (("od", files), ("crosswalk", crosswalk)):
        run.add_inputs({f"{name}_{number}": path for number, path in enumerate(paths, 1)})
    with run.step("Reading the files") as progress:
        city = read_lodes(
            files, crosswalk, county or (), level.value, jobs, areas, progress, without_aux
        )
        if areas is None:
            notice("LODES has no land areas, which spillovers need. Add them with --areas FILE.")
    commuters, counties = float(city.flows.commuters.sum()), sorted(set(city.blocks.county))
    summary: dict[str, Any] = {
        "blocks": len(city.blocks),
        "level": level.value,
        "counties": counties,
    }
    summary |= {"jobs": jobs, "commuters": commuters, "pairs": len(city.flows)}
    summary |= {"commuting_in": city.commuting_in, "commuting_out": city.commuting_out}
    run.finish(
        f"{len(city.blocks):,} zones, with {commuters:,.0f} commuters between "
        f"{len(city.flows):,} pairs\nLeft out: {city.commuting_in:,.0f} who commute in from "
        f"elsewhere, and {city.commuting_out:,.0f} who commute out",
        summary,
        {"blocks.csv": table_csv(city.blocks), "flows.csv": table_csv(city.flows)},
    )
