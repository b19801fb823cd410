"""A made-up world with known technologies and trade costs, and what one would observe of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from .data import Economy, Flows, Sectors, production_of, require_size
from .equilibrium import solve
from .preparation import spending_shares

THETA = 4.0
# Effects on the log trade cost.
COSTS = {"log_distance": 0.25, "border": -0.1, "agreement": -0.05}


class Simulation(NamedTuple):
    """The result of `trade.simulate`: a known world, and what one would observe of it.

    Attributes:
        economy: The true technologies, trade costs and shares.
        flows: Its trade, with covariates for gravity.
        countries: Its prices, factors and real incomes, for `calibrate`.
        accounts: The first country's real output and inputs by sector, for `calibrate`.
    """

    economy: Economy
    flows: Flows
    countries: pd.DataFrame
    accounts: pd.DataFrame

    def __repr__(self) -> str:
        return f"Simulation: {self.economy!r}"


def simulate(
    countries: int = 72,
    sectors: int = 20,
    *,
    noise: float = 0.0,
    catch_up: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Make up a world with known technologies and trade costs, on which to try the estimator.

    Args:
        countries: The number of countries, at least 6.
        sectors: The number of sectors, at least 2. The last is not traded.
        noise: The standard deviation of the part of log trade costs that is not observed.
        catch_up: How much weaker comparative advantage is. 0.3 gives the same world with 30% less.
        seed: The seed of all draws.

    Returns:
        The true economy and its data.

    Raises:
        InputError: If an argument is out of range.
    """
    if countries < 6 or sectors < 2 or noise < 0 or seed < 0:
        raise InputError(
            "A simulation needs at least 6 countries and 2 sectors. Neither noise nor seed may be "
            "negative."
        )
    require_size(sectors, countries)
    rng, abroad = np.random.default_rng(seed), ~np.eye(countries, dtype=bool)
    points, bloc = rng.uniform(0, 12_000, (countries, 2)), np.arange(countries) % 3
    km = 200 + np.linalg.norm(points[:, None] - points, axis=-1)
    near = km <= np.quantile(km[abroad], 0.1)
    covariates = dict(zip(COSTS, (np.log(km), near, bloc[:, None] == bloc), strict=True))
    log_cost = sum(COSTS[name] * x for name, x in covariates.items()) - 1.0
    log_cost = log_cost + rng.normal(0, 0.08, (sectors, countries, 1))
    log_cost = log_cost + noise * rng.normal(size=log_cost.shape)

    level, advantage = rng.normal(0, 0.15, countries), rng.normal(0, 0.2, (sectors, countries))
    traded = np.arange(sectors) < sectors - 1
    technology = np.exp(THETA * (level + advantage * (1 - catch_up * traded[:, None])))
    inputs = rng.dirichlet(np.ones(sectors), sectors).T * 0.5 + 0.25 * np.eye(sectors)
    inputs[-1] += 0.25
    make = Sectors(
        rng.uniform(0.3, 0.6, sectors), rng.uniform(0.4, 0.7, sectors), inputs, traded, 2.0
    )
    traded_share, weights = rng.uniform(0.3, 0.5, countries), rng.dirichlet(np.full(sectors - 1, 5))
    labour = rng.lognormal(0, 1, countries)
    economy = Economy(
        technology,
        np.where(abroad, np.exp(log_cost), 1.0),
        labour,
        labour * np.exp(3 * level + rng.normal(0, 0.2, countries)),
        spending_shares(weights, traded_share),
        make,
        THETA,
        [f"C{number:02d}" for number in range(1, countries + 1)],
        [*(f"S{number:02d}" for number in range(1, sectors)), "Services"],
    )
    return observe(economy, covariates)


def observe(economy: Economy, covariates: dict[str, np.ndarray]) -> Simulation:
    found, (sectors, countries, _) = solve(economy), economy.axes
    prices, make = np.asarray(found.sector_price), production_of(economy.sectors, economy.axes)
    table = found.to_frame()[["wage", "rental", "capital", "real_income"]]
    table = table.assign(labour=economy.labour, nontraded_price=prices[-1])
    sales = np.asarray(found.flows)[:, 0].sum(axis=1)
    added, labour_share = make.value_added[:, 0] * sales, make.labour_share[:, 0]
    real = {
        "output": sales / prices[:, 0],
        "labour": labour_share * added / table["wage"].iloc[0],
        "capital": (1 - labour_share) * added / table["rental"].iloc[0],
        **dict(zip(sectors, make.inputs[:, :, 0] * sales / prices[:, :1], strict=True)),
    }
    accounts = pd.DataFrame(real, pd.Index(sectors, name="sector"))
    return Simulation(economy, Flows(found.flows, countries, sectors, covariates), table, accounts)
