"""Output and spending of every region and of the rest of the world, made consistent."""

from typing import NamedTuple

import numpy as np

from ..advice import option
from ..errors import InputError
from ..inputs.labels import adding_up, places, spread
from .country import Country
from .params import CAPITAL, SECTORS, SERVICES, TRADED

# Fan's shares add up to 0.99 as they are printed.
_CONSUMPTION = np.array([0.22, 0.24, 0.0, 0.53]) / 0.99


class Shares(NamedTuple):
    value_added: np.ndarray  # equipped labour's share of costs
    inputs: np.ndarray  # by supplying and using sector
    consumption: np.ndarray


class Accounts(NamedTuple):
    """By sector and place. The last place is the rest of the world."""

    shares: Shares
    output: np.ndarray
    spending: np.ndarray
    capital_share: np.ndarray  # of equipped labour's cost
    income: np.ndarray  # of workers
    foreign_trade: np.ndarray  # the country's exports plus imports, by traded sector


def shares_of(country: Country) -> Shares:
    suppliers = [name for name in SECTORS if name != SECTORS[CAPITAL]]
    costs = [country.by_sector("value_added", "above 0 and at most 1")]
    costs += [country.by_sector(name, "from 0 to 1") for name in suppliers]
    added, *inputs = adding_up(np.array(costs), "The shares of costs", [SECTORS])
    consumption = _CONSUMPTION
    if "consumption" in country.sectors:  # type: ignore[operator]
        given = country.by_sector("consumption", "from 0 to 1")
        consumption = adding_up(given, "The shares of consumption", [])
    return Shares(added, np.insert(inputs, CAPITAL, 0, axis=0), consumption)


def accounts_of(country: Country) -> Accounts:
    """Each place's trade balances, which gives its services, and the world's output by sector."""
    shares, made = shares_of(country), country.columns("output", TRADED, "zero or positive")
    for axis, axes in ((1, [TRADED]), (0, [country.names])):
        if (idle := made.sum(axis) == 0).any():
            raise InputError(f"There is no output of traded goods in {places(idle, axes)}.")
    if country.world_output is None:
        raise InputError(
            f"This needs {option('world_output')}: the traded output of the rest of the world."
        )
    rule = "strictly between 0 and 1"
    capital = country.column("capital_share", rule)
    abroad = country.world_capital_share
    abroad = np.average(capital, weights=made.sum(axis=0)) if abroad is None else abroad
    capital = np.append(capital, spread(abroad, "world_capital_share", (), rule))

    # What each place buys of each sector, for a unit of each sector's output.
    final = np.outer(1 - capital, shares.consumption) + np.outer(capital, np.eye(4)[CAPITAL])
    uses = shares.inputs + final[:, :, None] * shares.value_added
    services = uses[:, SERVICES, :SERVICES] / (1 - uses[:, SERVICES, SERVICES:])
    goods = uses[:, :SERVICES, :SERVICES] + uses[:, :SERVICES, SERVICES:] * services[:, None]
    net_imports = np.einsum("nkj,jn->k", goods[:-1], made) - made.sum(axis=1)
    size = spread(country.world_output, "world_output", (), "positive")
    system = np.vstack([np.eye(3) - goods[-1], np.ones(3)])
    world = np.linalg.lstsq(system, np.append(net_imports, size))[0]
    if (world <= 0).any():
        raise InputError(
            f"The rest of the world is too small to take the country's net exports of "
            f"{places(world <= 0, [TRADED])}. Give {option('world_output')} in the "
            "units of regions' output."
        )
    output = np.column_stack([made, world])
    output = np.vstack([output, np.sum(services.T * output, axis=0)])
    trade = country.by_sector("openness", "positive", TRADED) * made.sum(axis=1)
    if (closed := trade <= np.abs(net_imports)).any():
        raise InputError(
            f"The openness of {places(closed, [TRADED])} is below its net trade, which is "
            f"{np.abs(net_imports / made.sum(axis=1))[closed][0]:.3g} of its output by the shares "
            "of costs and consumption. Check those shares."
        )
    income = (1 - capital) * (shares.value_added @ output)
    return Accounts(shares, output, np.einsum("nkj,jn->kn", uses, output), capital, income, trade)
