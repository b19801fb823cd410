"""No cars: everyone walks or takes public transport, and utility stays as it was.

Public transport is simulated: it runs in straight lines, from stops that thin out with distance
from the centre. No trip becomes quicker than it was.
"""

import numpy as np
import pandas as pd
from berlin import Berlin
from exercise import MODELS, OUTCOMES, Findings, run
from matplotlib.figure import Figure

from jaxarsw import Shock, counterfactual, invert
from jaxarsw.city.results import Equilibrium
from jaxarsw.city.synthetic import walk_or_ride

TRANSIT_KM_PER_HOUR = 25.0  # the U-Bahn's and S-Bahn's speed in supplement A.11.3
TO_STOP_MINUTES, MORE_MINUTES_PER_KM = 10.0, 0.4


def transit_times(town: Berlin) -> np.ndarray:
    x, y = np.asarray(town.city.x), np.asarray(town.city.y)
    to_stop = TO_STOP_MINUTES + MORE_MINUTES_PER_KM * town.distance_km
    minutes = walk_or_ride(x, y, to_stop, to_stop, 60 / TRANSIT_KM_PER_HOUR)
    return np.maximum(minutes, town.city.travel_time, out=minutes)


def totals(city: Equilibrium) -> pd.Series:
    return pd.Series(
        {
            "Population": city.population,
            "Output": (city.wage * city.workers).sum() / city.params.alpha,
            "Mean wage": (city.wage * city.workers).sum() / city.population,
            "Mean floor price": (city.floor_price * city.floor_space).sum()
            / city.floor_space.sum(),
            "Utility": city.utility,
        },
        dtype=float,
    )


def study(town: Berlin) -> Findings:
    shock = Shock(travel_time=transit_times(town))
    results = {
        name: counterfactual(invert(town.city, params), shock, "open")
        for name, params in MODELS.items()
    }
    table = pd.DataFrame({name: totals(r) / totals(r.baseline) for name, r in results.items()})

    figure = Figure(figsize=(11, 5), layout="constrained")
    net_commuting = np.asarray(town.city.workers - town.city.residents)
    for axes, outcome in zip(figure.subplots(1, 2), ("workers", "residents"), strict=True):
        for name, result in results.items():
            change = getattr(result, outcome) - getattr(result.baseline, outcome)
            axes.scatter(net_commuting, change, s=8, alpha=0.5, label=name)
        axes.set(title=OUTCOMES[outcome], xlabel="Jobs less residents, with cars")
        axes.set(ylabel="Change in the block, in people")
        axes.legend()
    report = table.to_string(float_format="{:.3f}".format)
    return Findings(
        f"Without cars, over with cars\n{report}", table.rename_axis("ratio_of"), figure
    )


if __name__ == "__main__":
    run("no_cars", __doc__, study)
