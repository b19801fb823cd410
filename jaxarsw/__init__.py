"""Quantitative spatial economics on JAX."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from ._version import __version__

if TYPE_CHECKING:
    from . import landuse, migration, model_2010, trade
    from .analysis.appraisal.appraise import appraise
    from .analysis.appraisal.design import LineDesign as LineDesign
    from .analysis.appraisal.results import Appraisal as Appraisal
    from .analysis.decomposition import Decomposition as Decomposition
    from .analysis.decomposition import decompose
    from .analysis.fit import ModelFit as ModelFit
    from .analysis.fit import model_fit
    from .analysis.scenarios import Scenarios as Scenarios
    from .analysis.scenarios import scenarios
    from .analysis.sensitivity import Sensitivity
    from .analysis.stability import Stability as Stability
    from .analysis.stability import stability
    from .city.data import City, Fundamentals, Shock
    from .city.equilibrium import counterfactual, solve
    from .city.inversion import invert
    from .city.joining.join import join_cities
    from .city.land import to_floor_price, to_land_price
    from .city.minutes import computed_times, sharded_times
    from .city.params import Params
    from .city.results import Counterfactual as Counterfactual
    from .city.results import Equilibrium as Equilibrium
    from .city.results import Inversion as Inversion
    from .city.synthetic import synthetic_city
    from .errors import ConvergenceError, DataNotice, InputError
    from .estimation.gmm.estimate import estimate
    from .estimation.gmm.inputs import Episode, Targets
    from .estimation.gmm.moments import Moments
    from .estimation.gmm.results import Estimate as Estimate
    from .estimation.gravity.districts import DistrictGravity as DistrictGravity
    from .estimation.gravity.districts import district_gravity, epsilon_from_wages
    from .estimation.gravity.regression import Gravity as Gravity
    from .estimation.gravity.regression import gravity
    from .estimation.montecarlo.design import Design
    from .estimation.montecarlo.results import MonteCarlo as MonteCarlo
    from .estimation.montecarlo.study.design import StudyDesign
    from .estimation.prices import BlockPrices as BlockPrices
    from .estimation.reduced_form.estimate import difference_in_differences
    from .estimation.reduced_form.results import TreatmentEffects as TreatmentEffects
    from .io.blocks.grid import to_grid
    from .io.blocks.regions import share_within
    from .io.blocks.sales import block_prices
    from .io.blocks.totals import spread_totals
    from .io.city import read_city
    from .io.design import design_line
    from .io.landuse import read_land_use
    from .io.landuse_raw import prepare_land_use
    from .io.migration import read_country
    from .io.networks.travel_times import travel_times
    from .io.observed import Observed as Observed
    from .io.observed import read_observed
    from .io.pairs.flows import read_flows
    from .io.results.export import export
    from .io.results.resume import monte_carlo
    from .io.results.save import load, save
    from .io.trade import read_trade
    from .startup import setup
    from .transport.results import TravelTimes as TravelTimes

# A name is imported when it is first used, so that a program waits only for what it needs.
_NAMES = {
    "analysis.appraisal.appraise": ("appraise",),
    "analysis.appraisal.design": ("LineDesign",),
    "analysis.appraisal.results": ("Appraisal",),
    "analysis.decomposition": ("Decomposition", "decompose"),
    "analysis.fit": ("ModelFit", "model_fit"),
    "analysis.scenarios": ("Scenarios", "scenarios"),
    "analysis.sensitivity": ("Sensitivity",),
    "analysis.stability": ("Stability", "stability"),
    "city.data": ("City", "Fundamentals", "Shock"),
    "city.equilibrium": ("counterfactual", "solve"),
    "city.inversion": ("invert",),
    "city.joining.join": ("join_cities",),
    "city.land": ("to_floor_price", "to_land_price"),
    "city.minutes": ("computed_times", "sharded_times"),
    "city.params": ("Params",),
    "city.results": ("Counterfactual", "Equilibrium", "Inversion"),
    "city.synthetic": ("synthetic_city",),
    "errors": ("ConvergenceError", "DataNotice", "InputError"),
    "estimation.gmm.estimate": ("estimate",),
    "estimation.gmm.inputs": ("Episode", "Targets"),
    "estimation.gmm.moments": ("Moments",),
    "estimation.gmm.results": ("Estimate",),
    "estimation.gravity.districts": ("DistrictGravity", "district_gravity", "epsilon_from_wages"),
    "estimation.gravity.regression": ("Gravity", "gravity"),
    "estimation.montecarlo.design": ("Design",),
    "estimation.montecarlo.results": ("MonteCarlo",),
    "estimation.montecarlo.study.design": ("StudyDesign",),
    "estimation.prices": ("BlockPrices",),
    "estimation.reduced_form.estimate": ("difference_in_differences",),
    "estimation.reduced_form.results": ("TreatmentEffects",),
    "io.blocks.grid": ("to_grid",),
    "io.blocks.regions": ("share_within",),
    "io.blocks.sales": ("block_prices",),
    "io.blocks.totals": ("spread_totals",),
    "io.city": ("read_city",),
    "io.design": ("design_line",),
    "io.landuse": ("read_land_use",),
    "io.landuse_raw": ("prepare_land_use",),
    "io.migration": ("read_country",),
    "io.networks.travel_times": ("travel_times",),
    "io.observed": ("Observed", "read_observed"),
    "io.pairs.flows": ("read_flows",),
    "io.results.export": ("export",),
    "io.results.resume": ("monte_carlo",),
    "io.results.save": ("load", "save"),
    "io.trade": ("read_trade",),
    "startup": ("setup",),
    "transport.results": ("TravelTimes",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
_MODELS = ("landuse", "migration", "model_2010", "trade")

__all__ = [
    "City",
    "ConvergenceError",
    "DataNotice",
    "Design",
    "Episode",
    "Fundamentals",
    "InputError",
    "Moments",
    "Params",
    "Sensitivity",
    "Shock",
    "StudyDesign",
    "Targets",
    "__version__",
    "appraise",
    "block_prices",
    "computed_times",
    "counterfactual",
    "decompose",
    "design_line",
    "difference_in_differences",
    "district_gravity",
    "epsilon_from_wages",
    "estimate",
    "export",
    "gravity",
    "invert",
    "join_cities",
    "landuse",
    "load",
    "migration",
    "model_2010",
    "model_fit",
    "monte_carlo",
    "prepare_land_use",
    "read_city",
    "read_country",
    "read_flows",
    "read_land_use",
    "read_observed",
    "read_trade",
    "save",
    "scenarios",
    "setup",
    "sharded_times",
    "share_within",
    "solve",
    "spread_totals",
    "stability",
    "synthetic_city",
    "to_floor_price",
    "to_grid",
    "to_land_price",
    "trade",
    "travel_times",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_MODELS})


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
            return globals()[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
