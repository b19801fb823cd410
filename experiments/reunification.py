"""Reunification: the West of 1986 joins an East with the fundamentals of another year.

The years are simulated. 1936 is the city as drawn. By 1986 the West's fundamentals have drifted
at random, and by 2006 the East's have too, and its centre has lost productivity.
"""

import dataclasses

import numpy as np
from berlin import Berlin
from exercise import STAYERS, Findings, run, treatment_effects, wall, western_population

from jaxarsw import Shock, counterfactual, invert, solve
from jaxarsw.city.results import Equilibrium

DRIFT = 0.02
CENTRE_LOSS, CENTRE_KM = 0.15, 3.0
POPULATION_2006 = 0.8  # over that of 1936
FUNDAMENTALS = ("production_fundamentals", "residential_fundamentals", "floor_space")
FIRST_GUESS = ("floor_price", "productivity", "amenity")


def reunite(town: Berlin, west: Equilibrium, east: Equilibrium, population: float) -> Equilibrium:
    """Each side brings its own year's fundamentals, and the solve starts from that year's city.

    The two years must be in the same units, as a base and its counterfactuals are.
    """
    sides = {
        name: np.where(town.west, getattr(west, name), getattr(east, name))
        for name in (*FUNDAMENTALS, *FIRST_GUESS)
    }
    joined = dataclasses.replace(west, **sides)
    given = joined.fundamentals(town.city.travel_time)
    return solve(given, west.params, population=population, start=joined)


def study(town: Berlin) -> Findings:
    in_1936 = invert(town.city)
    productivity, amenity = np.random.default_rng(1).lognormal(0, DRIFT, (2, town.city.size))
    stayers = STAYERS * western_population(in_1936, town)
    in_1986 = counterfactual(in_1936, wall(town, productivity, amenity), population=stayers)
    decline = 1 - CENTRE_LOSS * ~town.west * np.exp(-town.distance_km / CENTRE_KM)
    population = POPULATION_2006 * float(in_1936.population)
    in_2006 = counterfactual(in_1936, Shock(productivity * decline, amenity), population=population)
    years = {"East of 2006": in_2006, "East of 1936": in_1936}
    return treatment_effects(
        town,
        {name: (in_1986, reunite(town, in_1986, east, population)) for name, east in years.items()},
    )


if __name__ == "__main__":
    run("reunification", __doc__, study)
