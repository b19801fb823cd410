"""A made-up country with a coast in the east, whose costs and fundamentals are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..errors import InputError
from ..inputs.labels import Names, long_table
from .country import TERMS, Country, require_regions, shares_of
from .economy import RegionalEconomy, geography
from .equations import migration_kernels
from .equilibrium import Equilibrium, solve
from .params import CAPITAL, SECTORS, SKILLS, TRADED, Params

# The costs of trade are Fan's estimates. Those of migration and the shares of costs are made up.
_COSTS = {
    "trade": (0.57, 1.21, 1.51, -0.06, 0.01, 0.21, 0.04, 0.20),
    "low": (1.2, 1.7, 2.0, -0.15, 0.5, 0.3, 0.1, 0.15),
    "high": (1.0, 1.4, 1.6, -0.10, 0.4, 0.2, 0.1, 0.10),
}
_BORDER_COSTS = (0.99, 0.80, 0.72)
_SHARES = {
    "value_added": (0.6, 0.3, 0.25, 0.5),
    "agriculture": (0.15, 0.1, 0.0, 0.02),
    "manufacturing": (0.15, 0.45, 0.6, 0.23),
    "services": (0.1, 0.15, 0.15, 0.25),
}
_SURVEYED = 50_000


class Simulation(NamedTuple):
    """The result of `migration.simulate`: a known country, and what one would observe of it.

    Attributes:
        country: The data, for the estimators and `invert`.
        wages: A survey of 50,000 workers, for `dispersion` and `correlation`.
        economy: The true fundamentals.
        costs: The true coefficients by term, in the columns trade, low and high.
    """

    country: Country
    wages: pd.DataFrame
    economy: RegionalEconomy
    costs: pd.DataFrame

    def __repr__(self) -> str:
        return f"Simulation: {self.country!r}, with the wages of {len(self.wages):,} workers"


def simulate(
    regions: int = 340, provinces: int = 30, *, noise: float = 0.0, seed: int = 0
) -> Simulation:
    """Make up a country with known costs and fundamentals, on which to try the estimators.

    Args:
        regions: The number of regions: at least twice the number of provinces, and at most 1,500.
        provinces: The number of provinces, at least 6.
        noise: The standard deviation of measurement error in the logs of observed flows.
        seed: The seed of all draws.

    Returns:
        The data and the truth.

    Raises:
        InputError: If an argument is out of range.
    """
    require_regions(regions)
    if not 6 <= provinces <= regions / 2 or noise < 0 or seed < 0:
        raise InputError(
            "A simulation needs at least 6 provinces, and at least twice as many regions. Neither "
            "noise nor seed may be negative."
        )
    rng = np.random.default_rng(seed)
    country = _map(regions, provinces, rng)
    costs = pd.DataFrame(_COSTS, TERMS).loc[list(country.terms)]
    origin = rng.lognormal(0, 0.5, regions) * rng.uniform(
        [[0.8], [0.1]], [[0.9], [0.2]], (2, regions)
    )
    technology = rng.lognormal(0, 0.4, (4, regions + 1))
    technology[:, -1], technology[-1] = 150 * np.array([1, 0.8, 1.3, 1]), 1
    incomes = np.append(origin.sum(axis=0), 4 * origin.sum())
    drawn: dict[str, PyTree] = {
        "technology": technology,
        "amenity": rng.lognormal(0, 0.1, (2, regions)),
        "origin": origin,
        "world_labour": origin.sum() * np.array([2.5, 1.0]),
        "weights": rng.uniform(0.4, 0.6, (2, regions + 1)),
        "log_border_cost": np.array(_BORDER_COSTS),
        "normal_income": incomes,
    }
    economy = RegionalEconomy(
        **drawn,
        params=Params(),
        **geography(country, costs["trade"].to_numpy(), costs[list(SKILLS)].to_numpy().T),
        **shares_of(country)._asdict(),
    )
    found = solve(economy)
    moves = _moves(economy, found)
    country = _observe(
        country, economy, found, moves, lambda x: x * rng.lognormal(0, noise, x.shape)
    )
    return Simulation(country, _survey(economy, found, moves, rng), economy, costs)


def _map(regions: int, provinces: int, rng: np.random.Generator) -> Country:
    from scipy.spatial import Delaunay

    points = rng.uniform(0, [3000, 2500], (regions, 2))
    km = np.linalg.norm(points[:, None] - points, axis=-1)
    province = km[:, :provinces].argmin(axis=1)
    zone = km[province, : max(provinces // 4, 2)].argmin(axis=1)
    touch = np.zeros((provinces, provinces))
    for corners in province[Delaunay(points).simplices]:
        touch[np.ix_(corners, corners)] = 1
    table = {
        "province": [f"P{at + 1:02d}" for at in province],
        "zone": [f"Z{at + 1}" for at in zone],
        "port": (points[:, 0] >= np.quantile(points[:, 0], 0.93)).astype(int),
    }
    names = pd.Index([f"R{at:03d}" for at in range(1, regions + 1)], name="region")
    culture = rng.uniform(size=provinces)[province] + rng.normal(0, 0.1, regions)
    return Country(
        pd.DataFrame(table, names),
        km,
        pd.DataFrame(_SHARES, pd.Index(SECTORS, name="sector")),
        border=touch[np.ix_(province, province)],
        cultural_distance=np.abs(culture[:, None] - culture),
    )


def _moves(economy: RegionalEconomy, found: Equilibrium) -> np.ndarray:
    """Workers by skill, origin and destination."""
    params = economy.params
    pull = np.asarray((economy.amenity * found.real_wage) ** params.epsilon[:, None])
    shares = np.asarray(migration_kernels(economy.log_migration_cost, params)[0]) * pull[:, None]
    return economy.origin[:, :, None] * shares / shares.sum(axis=2, keepdims=True)


def _observe(
    country: Country,
    economy: RegionalEconomy,
    found: Equilibrium,
    moves: np.ndarray,
    blur: Callable[[np.ndarray], np.ndarray],
) -> Country:
    flows, member = np.asarray(found.flows), country.membership
    output, goods = flows.sum(axis=2), flows[: len(TRADED)].sum(axis=0)
    equipment = flows[CAPITAL].sum(axis=0) / (economy.value_added @ output)
    columns = {"exports": blur(goods[:-1, -1]), "imports": blur(goods[-1, :-1])}
    for stem, kinds, rows in [
        ("workers", SKILLS, found.workers),
        ("origin", SKILLS, economy.origin),
        ("wage", SKILLS, found.earnings),
        ("output", TRADED, output[:, :-1]),
    ]:
        columns |= {
            f"{stem}_{kind}": np.asarray(row) for kind, row in zip(kinds, rows, strict=False)
        }
    foreign = flows[:, :-1, -1].sum(axis=1) + flows[:, -1, :-1].sum(axis=1)

    def table(values: np.ndarray, name: str, **labels: Names) -> pd.DataFrame:
        return long_table(labels, **{name: blur(values)}).reset_index()

    names, provinces = country.names, country.provinces
    return country.replace(
        regions=country.regions.assign(**columns, capital_share=equipment[:-1]),
        sectors=pd.DataFrame(country.sectors).assign(openness=foreign / output[:, :-1].sum(axis=1)),
        trade=table(
            member.T @ goods[:-1, :-1] @ member, "trade", origin=provinces, destination=provinces
        ),
        migrants=table(
            member.T @ moves, "workers", skill=SKILLS, origin=provinces, destination=names
        ),
        world_output=output[: len(TRADED), -1].sum(),
        world_capital_share=equipment[-1],
    )


def _survey(
    economy: RegionalEconomy, found: Equilibrium, moves: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    drawn = rng.choice(moves.size, _SURVEYED, p=moves.ravel() / moves.sum())
    skill, origin, place = np.unravel_index(drawn, moves.shape)
    share = moves[skill, origin, place] / economy.origin[skill, origin]
    shape, epsilon = (np.asarray(x)[skill] for x in (economy.params.shape, economy.params.epsilon))
    luck = rng.exponential(size=_SURVEYED)
    draw = share ** (-1 / epsilon) * luck ** (-1 / shape)
    # The draw at home, given the one that was chosen: the inverse of its conditional distribution.
    stay, rho = moves[skill, origin, origin] / economy.origin[skill, origin], economy.params.rho
    chosen, more = luck ** (epsilon / shape), rng.exponential(size=(2, _SURVEYED))
    both = np.minimum(chosen * np.exp(more[0] / float(rho)), (luck + more[1]) ** (epsilon / shape))
    at_home = np.where(origin == place, np.nan, (both - (1 - stay) * chosen) ** (-1 / epsilon))
    wage = np.asarray(found.wage)
    names = np.array(economy.names)
    labels = {
        "skill": np.array(SKILLS)[skill],
        "origin": names[origin],
        "destination": names[place],
    }
    wages = {"wage": wage[skill, place] * draw, "origin_wage": wage[skill, origin] * at_home}
    return pd.DataFrame(labels | wages | {"stay_share": stay})
