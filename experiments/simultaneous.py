"""Simultaneous inversion beside the sequential one."""

import numpy as np
import pandas as pd
from berlin import Berlin
from exercise import Findings, run
from matplotlib.figure import Figure

from jaxarsw import invert

FIELDS = ["productivity", "amenity", "floor_space"]


def study(town: Berlin) -> Findings:
    one, both = (invert(town.city, method=method) for method in ("sequential", "simultaneous"))
    first, second = (result.to_frame()[FIELDS] for result in (one, both))
    figure = Figure(figsize=(13, 5), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(FIELDS)), FIELDS, strict=True):
        axes.plot(first[name], second[name], ".")
        axes.set(title=name, xlabel="Sequential", ylabel="Simultaneous")
    table = pd.DataFrame({"largest_gap": np.abs(second / first - 1).max()}).rename_axis("field")
    steps = f"Steps: {one.steps} sequential and {both.steps} simultaneous"
    return Findings(f"{table}\n{steps}", table, figure)


if __name__ == "__main__":
    run("simultaneous", __doc__, study)
