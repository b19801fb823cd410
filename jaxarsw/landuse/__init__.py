"""Land use and urban expansion, after Coeurdacier, Oswald and Teignier."""

from .economy import Economy, PriceFit
from .equilibrium import elasticities, solve
from .estimation import Estimate as Estimate
from .estimation import cross_section, estimate, loss
from .extensions import extension
from .params import Params
from .published import illustration
from .results import Solution as Solution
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
