"""The experiments by name, in the order in which they run."""

from collections.abc import Callable

from . import floor_budget, methods, no_cars, observed, variants, wall
from .setting import Findings, Setting

Experiment = Callable[[Setting], Findings]

# The first line of each docstring is the experiment's title.
EXPERIMENTS: dict[str, Experiment] = {
    experiment.__name__: experiment
    for experiment in (
        observed.reduced_form,
        methods.gravity_aggregation,
        observed.estimates,
        observed.fundamentals,
        wall.counterfactuals,
        wall.division,
        wall.reunification,
        wall.spillovers,
        wall.population,
        no_cars.no_cars,
        variants.elastic_supply,
        variants.regulation,
        variants.nontraded,
        variants.model_2010,
        methods.simultaneous,
        methods.rail_line,
        floor_budget.floor_budget,
    )
}
WITHOUT_PARAMETERS = ("reduced_form", "gravity_aggregation", "estimates")
ONLY_WHEN_NAMED = {"floor_budget": f"it solves the city {floor_budget.STEPS} times"}
MORE_TABLES = {"estimates": ("decay",), "no_cars": ("transport_technology",)}


def title(experiment: Callable[..., object]) -> str:
    return (experiment.__doc__ or experiment.__name__).splitlines()[0].rstrip(".")
