"""Simulated economies as the tables that the commands read."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..inputs.labels import long_table
from ..migration.synthetic import Simulation as SimulatedCountry
from ..trade.data import PAIRS
from ..trade.synthetic import Simulation as SimulatedWorld

WORLD_FILES = ("flows.csv", "countries.csv", "sectors.csv", "inputs.csv", "truth.csv")
COUNTRY_FILES = (
    *("regions.csv", "distances.csv", "sectors.csv", "trade.csv", "migrants.csv"),
    *("wages.csv", "truth.csv"),
)


def world_tables(years: Mapping[int, SimulatedWorld]) -> dict[str, pd.DataFrame]:
    dated = [
        [table.reset_index().assign(year=year) for table in _one_year(x)]
        for year, x in years.items()
    ]
    return dict(zip(WORLD_FILES, map(pd.concat, zip(*dated, strict=True)), strict=True))


def _one_year(world: SimulatedWorld) -> list[pd.DataFrame]:
    economy, flows, countries, accounts = world
    sectors, make = flows.sectors, economy.sectors
    assert make is not None
    pairs = dict(zip(PAIRS, flows.axes, strict=True))
    covariates = dict(flows.covariates)
    km, traded = np.exp(covariates.pop("log_distance")), np.asarray(economy.spending_shares)[:-1]
    shares = {
        "value_added_share": make.value_added_share,
        "labour_share": make.labour_share,
        "traded": np.asarray(make.traded, int),
        "weight": np.append(traded[:, 0] / traded[:, 0].sum(), np.nan),
    }
    quantities = accounts[list(sectors)].to_numpy().T
    return [
        long_table(pairs, trade=flows.values, distance=km, **covariates),
        countries.assign(traded_share=traded.sum(axis=0)),
        accounts.drop(columns=list(sectors)).assign(**shares),
        long_table(
            {"supplier": sectors, "user": sectors},
            share=np.asarray(make.input_shares),
            quantity=quantities,
        ),
        long_table({"sector": sectors, "country": flows.countries}, technology=economy.technology),
    ]


def country_tables(simulation: SimulatedCountry) -> dict[str, pd.DataFrame]:
    country = simulation.country
    by_pair = {name: getattr(country, name) for name in ("distance", "border", "cultural_distance")}
    pairs = long_table(
        dict.fromkeys(("origin", "destination"), country.names), **by_pair
    ).reset_index()
    tables = (
        *(country.regions, pairs[pairs["origin"] < pairs["destination"]], country.sectors),
        *(country.trade, country.migrants, simulation.wages, simulation.costs.rename_axis("term")),
    )
    return dict(zip(COUNTRY_FILES, tables, strict=True))
