"""Land use and urban expansion, after Coeurdacier, Oswald and Teignier."""

from .artificial import illustration
from .economy import Economy, PriceFit
from .equilibrium import solve
from .estimation import Estimate as Estimate
from .estimation import estimate, loss
from .params import Params
from .regressions import cross_section
from .results import Solution as Solution
from .sensitivity import extension
from .slopes import elasticities
from .values import Values as Values
from .values import land_values

__all__ = [
    "Economy",
    "Params",
    "PriceFit",
    "cross_section",
    "elasticities",
    "estimate",
    "extension",
    "illustration",
    "land_values",
    "loss",
    "solve",
]
