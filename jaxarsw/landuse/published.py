"""The economies and figures of the quantitative appendix of Coeurdacier, Oswald and Teignier."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..errors import InputError
from .economy import Economy
from .params import Params

MEAN_RADIUS = 21.447  # km, of French cities in 2015, weighted by population
BASE_YEAR = 1870  # of the change in density
AREA_YEAR = 2010  # of the target for urban area

# Table B.1, for the year 2000: population, price of farmland relative to Paris, and km².
_CITIES = {
    "Paris": (8898707.0, 1.00, 1397.94),
    "Lyon": (1145494.1, 0.77, 298.81),
    "Toulon": (417663.3, 0.93, 196.12),
    "Le Havre": (227594.2, 1.09, 83.81),
    "Caen": (186321.4, 1.10, 64.62),
    "Dunkerque": (156273.3, 1.33, 69.00),
    "Avignon": (130705.6, 1.52, 61.31),
    "Besançon": (120628.4, 0.38, 38.19),
    "Nîmes": (120585.1, 0.88, 46.56),
    "Douai": (102944.2, 0.94, 46.62),
    "Poitiers": (98203.5, 0.42, 38.50),
    "La Rochelle": (96235.7, 0.58, 39.75),
    "Chambéry": (83291.7, 1.03, 27.25),
    "Arras": (69290.0, 1.18, 21.75),
    "Tarbes": (61073.9, 1.02, 23.56),
    "Vannes": (58532.3, 0.53, 26.19),
    "Castres": (35094.1, 0.64, 12.44),
    "Périgueux": (32778.1, 0.46, 9.56),
    "Vienne": (23030.1, 0.83, 9.38),
    "Abbeville": (21463.7, 0.90, 7.69),
}
# Table B.4, by decade from 1840.
_RURAL_SHARES = (
    *(0.6019, 0.5625, 0.5248, 0.5018, 0.4677, 0.4433, 0.4172, 0.413, 0.4149, 0.3618),
    *(0.3573, 0.2994, 0.2255, 0.1427, 0.0914, 0.0615, 0.0432, 0.0337, 0.0313),
)


def french_cities() -> pd.DataFrame:
    """The twenty cities of Table B.1."""
    columns = ["population", "farmland_price", "area"]
    table = pd.DataFrame.from_dict(_CITIES, orient="index", columns=columns)
    return table.rename_axis("city").reset_index().assign(year=2000)


def are_french(regions: Iterable[str]) -> bool:
    """Whether these are the cities of Table B.1, for which France's figures need no notice."""
    return set(regions) == set(_CITIES)


def rural_share_weight(year: int) -> float:
    return 1.0 if year < 1900 else 0.01


def french_targets() -> pd.DataFrame:
    """The data and weights of Table B.4."""
    rows = [
        ("spending_housing", 2010, 0.306, 10.0),
        ("spending_housing", 1900, 0.237, 10.0),
        ("relative_city_area", 2010, 0.173, 15.0),
    ]
    for year, share in zip(range(1840, 2021, 10), _RURAL_SHARES, strict=True):
        rows.append(("rural_employment_share", year, share, rural_share_weight(year)))
    return pd.DataFrame(rows, columns=["moment", "year", "value", "weight"])


def illustration(regions: int = 4, variant: bool = False) -> tuple[Economy, Params]:
    """The appendix's artificial economy (B.2.1), by decade from 1840 to 2020.

    Args:
        regions: 1, or 4 for regions with poor farms, rich farms, a poor city and a rich city.
        variant: Whether demand for the urban good drives structural change, as in Figure B.3.

    Returns:
        The economy and its parameters, which are the arguments of `solve`.

    Raises:
        InputError: If `regions` is neither 1 nor 4.
    """
    if regions not in (1, 4):
        raise InputError(f"The illustration has 1 or 4 regions, not {regions}.")
    shifters = {
        "Poor farms": (0.95, 1.0),
        "Rich farms": (1.05, 1.0),
        "Poor city": (1.0, 0.95),
        "Rich city": (1.0, 1.05),
    }
    shifters = shifters if regions == 4 else {"Region": (1.0, 1.0)}
    # The text says 1.2% a year, but the figures use a factor of 1.2 a decade.
    rural, urban = (np.outer(1.2 ** np.arange(19), x) for x in zip(*shifters.values(), strict=True))
    economy = Economy(range(1840, 2021, 10), rural, urban, np.ones(19), names=[*shifters])
    economy = economy.replace(mean_radius=MEAN_RADIUS)
    needs = {"c": 0.6, "s": 0.9} if variant else {"c": 0.7, "s": 0.0}
    common = Params(sigma=1, nu=0.025, gamma=0.3, a=3, xi_w=0.8, xi_l=0.8, eps_0=4, eps_r=4)
    return economy, common.replace(**needs)
