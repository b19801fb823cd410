"""The experiments by name, in the order in which they run."""

from collections.abc import Callable

from . import no_cars, observed, one_period, wall
from .setting import Findings, Setting

Experiment = Callable[[Setting], Findings]

# The first line of each docstring is the experiment's title.
EXPERIMENTS: dict[str, Experiment] = {
    experiment.__name__: experiment
    for experiment in (
        observed.reduced_form,
        one_period.gravity_aggregation,
        observed.estimates,
        observed.fundamentals,
        wall.counterfactuals,
        wall.division,
        wall.reunification,
        wall.spillovers,
        wall.population,
        no_cars.no_cars,
        one_period.elastic_supply,
        one_period.regulation,
        one_period.nontraded,
        one_period.model_2010,
        one_period.simultaneous,
        one_period.rail_line,
        one_period.floor_budget,
    )
}
WITHOUT_PARAMETERS = ("reduced_form", "gravity_aggregation", "estimates")
ONLY_WHEN_NAMED = {"floor_budget": f"it solves the city {one_period.STEPS} times"}
MORE_TABLES = {"estimates": ("decay",), "no_cars": ("transport_technology",)}


def title(experiment: Callable[..., object]) -> str:
    return (experiment.__doc__ or experiment.__name__).splitlines()[0].rstrip(".")
