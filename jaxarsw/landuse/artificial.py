"""The appendix's artificial economy (B.2.1)."""

import numpy as np

from ..errors import InputError
from .economy import Economy
from .params import Params
from .published import MEAN_RADIUS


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
