"""The utility in the wider economy at which the divided West has a given population.

No search is needed: a closed city of that size has this utility. As a check, an open city is then
solved at it.
"""

import pandas as pd
from berlin import Berlin
from exercise import Findings, run, wall, western_population
from matplotlib.figure import Figure

from jaxarsw import counterfactual, invert

SIZES = (0.6, 0.7, 0.8, 0.9, 1.0)  # over the West's residents before division


def study(town: Berlin) -> Findings:
    base, shock = invert(town.city), wall(town)
    rows = []
    for size in SIZES:
        population = size * western_population(base, town)
        closed = counterfactual(base, shock, population=population)
        opened = counterfactual(base, shock, "open", utility=closed.utility)
        rows.append((population, closed.utility, closed.ratio("utility"), opened.population))
    columns = ["population", "utility", "utility_ratio", "open_city_population"]
    table = pd.DataFrame(rows, pd.Index(SIZES, name="population_ratio"), columns, float)

    figure = Figure(figsize=(11, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot(table["utility_ratio"], marker="o")
    axes.set(xlabel="The West's population, over that before", ylabel="Utility, over that before")
    report = table.reset_index().to_string(index=False, float_format="{:,.4f}".format)
    return Findings(report, table, figure)


if __name__ == "__main__":
    run("population", __doc__, study)
