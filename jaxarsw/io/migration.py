"""The migration model's tables."""

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs.labels import Names, long_table
from ..migration.country import Country, require_regions
from ..migration.opening import OBSERVED_RATIOS
from ..migration.params import SECTORS, SKILLS, TRADED
from .tables.read import Source
from .tables.tidy import Tidy, read_tidy

_ENDS = ("origin", "destination")
_POSITIVE = (
    *(f"{stem}_{skill}" for stem in ("workers", "wage") for skill in SKILLS),
    *("capital_share", "service_price"),
)
_AMOUNTS = (*(f"origin_{skill}" for skill in SKILLS), *(f"output_{name}" for name in TRADED))
_FOREIGN = ("exports", "imports")
_SHARES = ("value_added", "agriculture", "manufacturing", "services", "consumption")
_BY_PAIR = ("distance", "border", "cultural_distance")


def read_country(
    regions: Source,
    distances: Source,
    sectors: Source | None = None,
    trade: Source | None = None,
    migrants: Source | None = None,
    *,
    world_output: float | None = None,
    world_capital_share: float | None = None,
) -> Country:
    """Read the migration model's tables, each a file or a data frame.

    Give the tables and columns that your estimator needs. Output and trade share one currency.

    Args:
        regions: A row for each region, with the columns that `migration.Country` lists.
        distances: origin, destination and distance in km, and perhaps border and cultural_distance.
            One direction of each pair is enough.
        sectors: A row for each sector, with the columns that `migration.Country` lists.
        trade: origin and destination, which are provinces, and trade.
        migrants: skill, origin (a province), destination (a region) and workers.
        world_output: The output of traded goods in the rest of the world.
        world_capital_share: Capital's share of the cost of equipped labour in the rest of the
            world. By default it is the country's.

    Returns:
        The country, for the estimators and `migration.invert`.

    Raises:
        InputError: If a table cannot be used, with the file, the place and the cause.
    """
    frame = _read_regions(regions)
    names, provinces = tuple(frame.index), tuple(frame["province"].unique())
    ends = {"origin": provinces, "destination": provinces}
    moves = {"skill": SKILLS, "origin": provinces, "destination": names}
    return Country(
        regions=frame,
        sectors=None if sectors is None else _read_sectors(sectors),
        trade=None if trade is None else _read_flows(trade, ends, "trade"),
        migrants=None if migrants is None else _read_flows(migrants, moves, "workers"),
        world_output=world_output,
        world_capital_share=world_capital_share,
        **_read_distances(distances, names),
    )


def _read_regions(source: Source) -> pd.DataFrame:
    numbers = ("port", *_POSITIVE, *_AMOUNTS, *_FOREIGN, *OBSERVED_RATIOS)
    table = read_tidy(source, ["region", "province", "zone"], numbers, numbers, {"region": ["id"]})
    require_regions(len(table.frame))
    table.require_unique("region")
    table.require_positive(*_POSITIVE)
    table.require_positive(*_AMOUNTS, zero=True)
    table.require_positive(*_FOREIGN, zero=True, gaps=True)
    table.require_positive(*OBSERVED_RATIOS, gaps=True)
    if "port" in table.frame:
        table.refuse("port", ~table.frame["port"].isin([0, 1]), "must be 1 for a port, or 0")
    if "capital_share" in table.frame:
        table.refuse("capital_share", table.frame["capital_share"] >= 1, "must be below 1")
    return table.frame.set_index("region")


def _read_distances(source: Source, names: Names) -> dict[str, np.ndarray]:
    """One direction is enough, and a region is at no distance from itself."""
    table = read_tidy(source, _ENDS, _BY_PAIR, _BY_PAIR[1:], {"distance": ["dist", "km"]})
    table.require_positive(*_BY_PAIR, zero=True)
    matrices = {}
    for name in filter(table.frame.__contains__, _BY_PAIR):
        values = table.array(name, dict.fromkeys(_ENDS, names), np.nan)
        matrices[name] = values = np.where(np.isnan(values), values.T, values)
        np.fill_diagonal(values, 0)
        gaps = np.argwhere(np.isnan(values))
        if len(gaps):
            first, second = (names[at] for at in gaps[0])
            raise InputError(
                f"{table.source} has no row for {first} and {second}. Give every pair."
            )
    return matrices


def _read_sectors(source: Source) -> pd.DataFrame:
    table = _lower(read_tidy(source, ["sector"], [*_SHARES, "openness"], ["consumption"]), "sector")
    table.require_positive(*_SHARES, zero=True)
    table.require_positive("openness", zero=True, gaps=True)
    names = table.frame.columns.drop("sector")
    return pd.DataFrame({n: table.array(n, {"sector": SECTORS}, None) for n in names}, SECTORS)


def _read_flows(source: Source, axes: dict[str, Names], value: str) -> pd.DataFrame:
    table = _lower(read_tidy(source, list(axes), [value]), "skill")
    table.require_positive(value, zero=True, gaps=True)
    return long_table(axes, **{value: table.array(value, axes, np.nan)}).reset_index()


def read_wages(source: Source) -> pd.DataFrame:
    earlier = ("origin_wage", "stay_share")
    table = _lower(read_tidy(source, ["skill", *_ENDS], ["wage", *earlier], earlier), "skill")
    table.codes("skill", SKILLS)
    table.require_positive("wage")
    table.require_positive("origin_wage", gaps=True)
    frame = table.frame
    if set(earlier) <= set(frame):
        needed = frame["origin_wage"].notna() & (frame["origin"] != frame["destination"])
        problem = "must be a share from 0 to 1, as in 0.8"
        table.refuse("stay_share", needed & ~frame["stay_share"].between(0, 1), problem)
    return frame


def _lower(table: Tidy, name: str) -> Tidy:
    """Our own words may be written in capitals."""
    if name in table.frame:
        table.frame[name] = table.frame[name].str.lower()
    return table
