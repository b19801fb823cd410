"""What the scripts on variants share: a boom in the centre, and how its results are compared."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from berlin import Berlin
from exercise import OUTCOMES, Findings
from matplotlib.figure import Figure

from jaxarsw import Shock
from jaxarsw.city.results import Counterfactual


def central(town: Berlin) -> np.ndarray:
    """The quarter of the blocks that is nearest the centre."""
    return town.distance_km <= np.quantile(town.distance_km, 0.25)


def central_boom(town: Berlin) -> Shock:
    return Shock(np.where(central(town), 1.05, 1.0))


def compare(town: Berlin, about: str, cases: Mapping[str, Counterfactual]) -> Findings:
    figure, rows = Figure(figsize=(13, 5), layout="constrained"), {}
    panels = figure.subplots(1, len(OUTCOMES))
    rings = pd.qcut(town.distance_km, 8, labels=False, duplicates="drop")
    for name, new in cases.items():
        frames = [r.to_frame().assign(km=town.distance_km) for r in (new, new.baseline)]
        after, before = (frame.groupby(rings).mean() for frame in frames)
        inner = frames[0][central(town)].sum() / frames[1][central(town)].sum()
        rows[name] = {"utility_ratio": float(new.ratio("utility"))}
        for axes, (outcome, title) in zip(panels, OUTCOMES.items(), strict=True):
            rows[name][f"central_{outcome}_ratio"] = inner[outcome]
            axes.plot(before.km, 100 * (after[outcome] / before[outcome] - 1), "o-", label=name)
            axes.set(title=title, xlabel="km from the pre-war centre")
    panels[0].set_ylabel("Change, per cent")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    table = pd.DataFrame(rows).T.rename_axis("case")
    return Findings(f"{about}\n{table.to_string(float_format='{:.4f}'.format)}", table, figure)
