"""The trade model's tables: flows, sectors, input-output links, countries and shocks."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..advice import option, worded
from ..errors import InputError, first_few, notice
from ..inputs.labels import Names, adding_up, places
from ..inputs.names import plain_names, spelt_as
from ..trade import preparation
from ..trade.data import PAIRS, Flows, Sectors, require_size
from ..trade.preparation import Range, completed_covariate, named_totals, summed_totals
from ..trade.technology import COUNTRY_COLUMNS
from .tables.read import Source
from .tables.table import lookalikes, name_key, quoted, resemblance
from .tables.tidy import Tidy, read_tidy

_ENDS = ("exporter", "importer")
_DISTANCES = (
    *("dist", "distw", "distwces", "distw_harmonic", "distcap"),
    *("dist_km", "distance_km", "km"),
)
_ALIASES = {
    "exporter": ("origin", "iso_o", "iso3_o"),
    "importer": ("destination", "iso_d", "iso3_d"),
    "trade": ("flow", "value"),
    "sector": ("industry",),
    "distance": _DISTANCES,
    "traded": ("tradable", "tradeable"),
    "theta": ("trade_elasticity",),
    "labour": ("labor",),
    "labour_share": ("labor_share",),
}
# The covariates that are read unasked, by kind, and what else each kind is commonly called.
_KINDS = {
    ("distance",): _DISTANCES,
    ("border", "cntg"): ("contig", "contiguity", "contiguous", "adjacent", "adjacency"),
    ("language", "lang"): ("comlang",),
    ("colony", "clny"): ("colonial", "comcol", "col45", "col_dep"),
    ("agreement", "rta"): ("fta", "pta"),
    ("currency_union",): ("common_currency", "comcur"),
}
_USUAL = (
    *("distance", "cntg", "lang", "clny", "rta"),
    *("border", "language", "colony", "agreement", "currency_union"),
)
_ACCOUNTS = ("output", "labour", "capital")
_SECTOR_COLUMNS = ("value_added_share", "labour_share", "traded", "theta", "weight", *_ACCOUNTS)
CALIBRATION_COLUMNS = tuple(name for name in _SECTOR_COLUMNS if name != "theta")


def read_trade(
    source: Source,
    year: int | None = None,
    *,
    covariates: Sequence[str] | None = None,
    distance_bins: Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    leave_out: Sequence[str] = (),
    as_listed: bool = False,
) -> Flows:
    """Read a table of trade between countries.

    Args:
        source: A file or data frame of exporter, importer and trade, in one currency and perhaps by
            sector and year. It needs home sales. Any other pair without a row has no trade. Its
            covariates are those of another sector, the reverse pair or another year, where the
            table shows that they do not differ.
        year: The year to read, if the table has several.
        covariates: The columns for `trade.gravity`. By default, any of distance, cntg, lang, clny,
            rta, border, language, colony, agreement and currency_union.
        distance_bins: The lower edges of bands of distance, in the table's unit, each of which gets
            an indicator. Without them, distance enters in logs.
        columns: Your names for columns, as in {"exporter": "isoexp"}.
        leave_out: Countries or sectors whose rows are not used, such as a total for the world.
        as_listed: Accept a country or a sector that seems to be a total of the others.

    Returns:
        The flows, with the countries in alphabetical order.

    Raises:
        InputError: If the table cannot be used, with the file, the place and the cause.
    """
    table = open_trade(source, covariates, columns, leave_out)
    return flows_of(table, year, distance_bins, as_listed=as_listed)


def open_trade(
    source: Source,
    covariates: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    leave_out: Sequence[str] = (),
) -> Tidy:
    names, columns = list(_USUAL if covariates is None else covariates), dict(columns or {})
    distances = set(map(name_key, ("distance", *_DISTANCES)))
    for at in [at for at, name in enumerate(names) if name_key(name) in distances][:1]:
        if names[at] not in ("distance", "dist"):
            columns.setdefault("distance", names[at])
        names[at] = "distance"
    taken = set(names) & {"sector", *_ENDS, "trade", "year"}
    if taken:
        raise InputError(f"{taken.pop()} cannot be a covariate.")
    optional = ["sector", "year", *(_USUAL if covariates is None else ())]
    labels, numbers = ["sector", *_ENDS], ["trade", "year", *dict.fromkeys(names)]
    table = read_tidy(source, labels, numbers, optional, _ALIASES, columns=columns, screens=False)
    if covariates is None and not set(_USUAL).isdisjoint(table.places):
        _require_covariates_read(table)
    if "distance" in table.places and "distance" not in columns:
        heading = table.table.header[table.places["distance"]]
        if name_key(heading) not in ("distance", "dist"):
            notice(f"{table.source}: distance is read from the column {quoted(heading)}.")
    return _without(table, [leave_out] if isinstance(leave_out, str) else leave_out)


def _require_covariates_read(table: Tidy) -> None:
    """Without one of its usual covariates, gravity credits the effect to the others."""
    used, header = set(table.places.values()), table.table.header
    listing = worded(
        python="covariates=[...], which may be empty",
        command="--covariate, once for each, in jaxarsw trade gravity or calibrate",
    )
    for names, others in _KINDS.items():
        if not set(names).isdisjoint(table.places):
            continue
        alike = [at for at, name in enumerate(header) if name_key(name) in map(name_key, others)]
        for at in [*alike, *lookalikes(table.table, (*names, *others), used)]:
            if at not in used:
                logs = " (of which the log is taken)" if names[0] == "distance" else ""
                raise InputError(
                    f"{resemblance(table.table, at, names[0])} Read it with "
                    f"{option('columns', {names[0]: header[at]})}{logs}, or name all the "
                    f"regressors with {listing}."
                )
    if "distance" not in table.places and len(used) < len(header):
        raise InputError(
            f"{table.source} has covariates, but no column distance, whose effect they would take "
            f"up. Name yours, as in {option('columns', {'distance': 'NAME'})}, or name all the "
            f"regressors with {listing}."
        )


def _without(table: Tidy, labels: Sequence[str]) -> Tidy:
    if not len(labels):
        return table
    cells = table.frame.filter(["sector", *_ENDS]).apply(plain_names)
    unknown = [name for name in plain_names(labels) if not (cells == name).any(axis=None)]
    if unknown:
        raise InputError(f"{table.source} has no country or sector {unknown[0]} to leave out.")
    gone = cells.isin(plain_names(labels)).any(axis=1)
    if gone.all():
        raise InputError(f"{table.source} has no row left without {first_few(labels)}.")
    notice(f"{table.source}: {gone.sum():,} rows of {first_few(labels)} are left out.")
    return table._replace(frame=table.frame[~gone])


def _refuse_totals(table: Tidy, totals: Sequence[str], why: str) -> None:
    if totals:
        fix = worded(
            python=f"leave_out={list(totals)}",
            command=" ".join(option("leave_out", name) for name in totals),
        )
        raise InputError(
            f"{table.source}: {first_few(totals)} is a total, by {why}, and would count trade "
            f"twice. Give {fix}, or {option('as_listed', True)} if it is no total."
        )


def flows_of(
    whole: Tidy,
    year: int | None,
    distance_bins: Sequence[float] | None = None,
    sectors: Names | None = None,
    countries: Names | None = None,
    for_gravity: bool = False,
    as_listed: bool = False,
) -> Flows:
    """`sectors` sets their order, and a last one may be absent. Gravity can do with gaps."""
    table = whole.in_year(year)
    frame = table.frame
    listed = sorted(set(spelt_as(pd.concat([frame[end] for end in _ENDS]).unique())))
    countries = tuple(sorted(set(countries or listed)))
    found = tuple(frame["sector"].unique()) if "sector" in frame else ("all",)
    if sectors is not None and "sector" not in frame:
        raise InputError(f"{table.source} has no column sector.")
    axes = {"sector": sectors or found, **dict.fromkeys(_ENDS, countries)}
    require_size(len(axes["sector"]), len(countries))
    if not as_listed:
        _refuse_totals(table, named_totals(found) + named_totals(listed), "its name")
    is_home = table.codes("exporter", countries) == table.codes("importer", countries)
    table.require_positive("trade", gaps=True, zero=True)
    if not for_gravity:
        table.refuse(
            "trade", frame["trade"].isna() & ~is_home, "must be a number. For none, write 0"
        )
    values, eye = table.array("trade", axes, np.nan), np.eye(len(countries), dtype=bool)
    if sectors is not None and np.isnan(values[-1]).all():
        values[-1] = 0
    if not as_listed:
        totals = summed_totals(np.nan_to_num(values), axes["sector"], countries)
        _refuse_totals(table, totals, "its flows, which are the sums of the others'")
    homeless = np.isnan(np.diagonal(values, 0, 1, 2))
    if homeless.any() and not for_gravity:
        raise InputError(
            f"{table.source} has no home sales for {places(homeless, [*axes.values()][:2])}. Add a "
            "row with the country as exporter and importer: its output less exports, or 0."
        )
    sells = np.nansum(values * ~eye, axis=(1, 2), keepdims=True) > 0
    absent = (table.array("trade", axes, -1.0) < 0) & ~eye & sells
    covariates = _covariates(whole, table, axes, absent)
    if distance_bins is not None and "distance" not in frame:
        raise InputError(f"{table.source} has no column distance, which distance bins need.")
    covariates = dict(preparation.with_distances(covariates, distance_bins))
    values = np.nan_to_num(values)
    if "sector" not in frame:
        values, covariates = values[0], {name: x[0] for name, x in covariates.items()}
    return Flows(values, countries, axes["sector"], covariates)


def blank_flows(table: Tidy, flows: Flows) -> np.ndarray:
    """By sector and pair, the rows whose cell for trade is empty."""
    return np.isnan(table.array("trade", dict(zip(PAIRS, flows.axes, strict=True)), 0.0))


def _covariates(
    whole: Tidy, table: Tidy, axes: dict[str, Names], absent: np.ndarray
) -> dict[str, np.ndarray]:
    """Those of the table's rows and, where they can be had, of the `absent` pairs."""
    frame, found = table.frame, {}
    is_foreign, eye = frame["exporter"] != frame["importer"], np.eye(absent.shape[1], dtype=bool)
    for name in frame.columns.drop(["sector", *_ENDS, "trade", "year"], errors="ignore"):
        table.refuse(name, np.isinf(frame[name]), "is infinite")
        if name == "distance":
            table.refuse(name, (frame[name] <= 0) & is_foreign, "must be positive")
        found[name] = np.where(eye, np.nan, table.array(name, axes, np.nan))
        if absent.any():
            found[name] = completed_covariate(
                found[name], absent, partial(_over_years, whole, name, axes)
            )
    count = np.count_nonzero(absent)
    if count:
        text = f"{table.source}: {count:,} pairs of countries have no flow, and count as no trade."
        filled = np.all([np.isfinite(x[absent]) for x in found.values()], axis=0).sum()
        if found and filled:
            text += (
                f" The covariates of {filled:,} are taken from another sector, the reverse pair or "
                "another year, in which they do not differ."
            )
        notice(text)
    return found


def _over_years(whole: Tidy, name: str, axes: dict[str, Names]) -> Range:
    frame, keys = whole.frame, [key for key in axes if key in whole.frame]
    usable = np.isfinite(frame[name]) & ((frame[name] > 0) | (name != "distance"))
    usable &= frame["exporter"] != frame["importer"]
    cells = frame[usable].groupby(keys)[name].agg(["min", "max", "count"])
    cells = cells.reindex(pd.MultiIndex.from_product([axes[key] for key in keys]))
    shape = tuple(map(len, axes.values()))
    low, high = cells["min"], cells["max"].where(cells["count"] > 1)
    return low.to_numpy().reshape(shape), high.to_numpy().reshape(shape)


def open_sectors(source: Source, needed: Sequence[str] = ()) -> Tidy:
    optional = {"country", "year", *_SECTOR_COLUMNS} - set(needed)
    table = read_tidy(
        source, ["sector", "country"], ["year", *_SECTOR_COLUMNS], [*optional], _ALIASES
    )
    table.require_positive("value_added_share", "labour_share", "theta", "output")
    table.require_positive("traded", "labour", "capital", zero=True)
    table.require_positive("weight", zero=True, gaps=True)
    for name in filter(table.frame.__contains__, _SECTOR_COLUMNS[:3]):
        table.refuse(name, table.frame[name] > 1, "must be at most 1")
    return table


def open_inputs(source: Source, needed: Sequence[str] = ()) -> Tidy:
    optional = {"country", "year", "quantity"} - set(needed)
    table = read_tidy(
        source, ["supplier", "user", "country"], ["year", "share", "quantity"], [*optional]
    )
    table.require_positive("share", "quantity", zero=True)
    return table


def sectors_of(
    table: Tidy, inputs: Tidy | None, flows: Flows, eta: float
) -> tuple[Sectors, np.ndarray | None]:
    """With the trade elasticities, if the table has them."""
    axes = {"sector": flows.sectors, "country": flows.countries}
    given = {
        name: table.array(name, axes, None) for name in _SECTOR_COLUMNS[:4] if name in table.frame
    }
    for name in {"traded", "theta"} & set(given):
        if np.ptp(given[name], axis=1).any():
            raise InputError(f"{table.source}: {name} must be the same in every country.")
        given[name] = given[name][:, 0]
    theta = given.pop("theta", None)
    if inputs is not None:
        links = {"supplier": flows.sectors, "user": flows.sectors, "country": flows.countries}
        shares, needed = inputs.array("share", links, 0.0), given.get("value_added_share", 1) < 1
        name = f"{inputs.source}: the shares of suppliers"
        given["input_shares"] = np.asarray(adding_up(shares, name, flows.axes[:2], needed))
    return Sectors(**given, eta=eta), theta


def sector_order(table: Tidy) -> Names:
    """For calibration, with the one sector that is not traded last."""
    rows = table.frame.drop_duplicates("sector").sort_values(
        "traded", ascending=False, kind="stable"
    )
    if (rows["traded"] == 0).sum() != 1:
        raise InputError(f"{table.source}: exactly one sector must have a 0 in the column traded.")
    return tuple(rows["sector"])


def open_countries(source: Source) -> Tidy:
    numbers = (*COUNTRY_COLUMNS, "traded_share")
    table = read_tidy(source, ["country"], ["year", *numbers], ["year"], _ALIASES)
    table.require_positive(*numbers)
    table.refuse("traded_share", table.frame["traded_share"] >= 1, "must be below 1")
    return table


def calibration_data(
    flows: Flows, countries: Tidy, sectors: Tidy, inputs: Tidy
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The arguments countries, accounts and spending_shares of `calibrate`."""
    by_country, by_sector = {"country": flows.countries}, {"sector": flows.sectors}
    columns = {name: countries.array(name, by_country, None) for name in COUNTRY_COLUMNS}
    used = inputs.array("quantity", dict.fromkeys(("supplier", "user"), flows.sectors), 0.0)
    accounts = {name: sectors.array(name, by_sector, None) for name in _ACCOUNTS}
    accounts |= zip(flows.sectors, used, strict=True)
    sectors.refuse(
        "weight", sectors.frame["weight"].isna() & (sectors.frame["traded"] > 0), "must be a number"
    )
    name = f"{sectors.source}: the weights of traded sectors"
    weights = adding_up(sectors.array("weight", by_sector, None)[:-1], name, [])
    traded = countries.array("traded_share", by_country, None)
    shares = preparation.spending_shares(weights, traded)
    return pd.DataFrame(columns, flows.countries), pd.DataFrame(accounts, flows.sectors), shares


def read_cost_ratios(source: Source, flows: Flows) -> np.ndarray:
    """Pairs without a row keep their costs."""
    table = read_tidy(source, ["sector", *_ENDS], ["cost_ratio"], ["sector"], _ALIASES)
    table.refuse("cost_ratio", ~(table.frame["cost_ratio"] > 0), "must be positive, or inf")
    return table.array("cost_ratio", dict(zip(PAIRS, flows.axes, strict=True)), 1.0)


def read_technology_ratios(source: Source, flows: Flows) -> np.ndarray:
    table = read_tidy(source, ["sector", "country"], ["technology_ratio"], ["sector"], _ALIASES)
    table.require_positive("technology_ratio", zero=True)
    return table.array(
        "technology_ratio", {"sector": flows.sectors, "country": flows.countries}, 1.0
    )
