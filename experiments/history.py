"""The simulated years of the experiments' city.

1936 is the city as drawn. By 1986 the West is alone, and its fundamentals have drifted at random.
By 2006 the East's have too, and its centre has lost productivity.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from berlin import Berlin

from jaxarsw import City, Shock, counterfactual, invert
from jaxarsw.analysis.experiments.setting import Event, Setting
from jaxarsw.city.synthetic import walk_or_ride
from jaxarsw.estimation.montecarlo.history import observed

# The divided West's population over its residents before. An assumption, not a census figure.
STAYERS = 0.8
POPULATION_2006 = 0.8  # over that of 1936
DRIFT = 0.02
CENTRE_LOSS, CENTRE_KM = 0.15, 3.0
TRANSIT_KM_PER_HOUR = 25.0  # the U-Bahn's and S-Bahn's speed in supplement A.11.3
TO_STOP_MINUTES, MORE_MINUTES_PER_KM = 10.0, 0.4


def as_drawn(town: Berlin) -> Setting:
    return Setting(town.city, distance_km=town.distance_km, district=town.district)


def without_cars(town: Berlin) -> Setting:
    return replace(as_drawn(town), minutes_without_cars=transit_times(town))


def divided(town: Berlin) -> Setting:
    event = Event("division", ("1936", "1986"), town.city, in_1986(town), _distance(town))
    return replace(as_drawn(town), events=[event])


def reunited(town: Berlin) -> Setting:
    """The West's fundamentals are the same on average in every year, so it links their levels."""
    setting = divided(town)
    (first,) = setting.events
    second = Event("reunification", ("1986", "2006"), first.after, in_2006(town), first.distance)
    return replace(setting, events=[first, second], normalise="shared")


def in_1986(town: Berlin, drift: float = DRIFT) -> City:
    base = invert(town.city)
    stayers = STAYERS * float(np.asarray(base.residents)[town.west].sum())
    alone = counterfactual(base, Shock(*(town.west * _drifts(town, drift))), population=stayers)
    return observed(alone, town.city.travel_time, town.west)


def in_2006(town: Berlin, drift: float = DRIFT) -> City:
    base, (productivity, amenity) = invert(town.city), _drifts(town, drift)
    decline = 1 - CENTRE_LOSS * ~town.west * np.exp(-town.distance_km / CENTRE_KM)
    population = POPULATION_2006 * float(base.population)
    whole = counterfactual(base, Shock(productivity * decline, amenity), population=population)
    return observed(whole, town.city.travel_time)


def transit_times(town: Berlin) -> np.ndarray:
    """In straight lines, from stops that thin out with distance. No trip is quicker than before."""
    x, y = np.asarray(town.city.x), np.asarray(town.city.y)
    to_stop = TO_STOP_MINUTES + MORE_MINUTES_PER_KM * town.distance_km
    minutes = walk_or_ride(x, y, to_stop, to_stop, 60 / TRANSIT_KM_PER_HOUR)
    return np.maximum(minutes, town.city.travel_time, out=minutes)


def _drifts(town: Berlin, drift: float) -> np.ndarray:
    return np.random.default_rng(1).lognormal(0, drift, (2, town.city.size))


def _distance(town: Berlin) -> pd.Series:
    return pd.Series(town.distance_km, town.city.index)[town.west]
