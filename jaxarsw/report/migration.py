"""Figures of the migration model."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ..migration.costs import Fit
from ..migration.economy import Economy
from ..migration.equilibrium import Equilibrium
from ..migration.opening import Opening
from ..migration.params import SECTORS, SKILLS
from .canvas import against_fit, blank, dots

_WAGES = {
    "real_wage_low": "Real wage, low skill",
    "real_wage_high": "Real wage, high skill",
    "skill_premium": "Skill premium",
}


def cost_fits(fits: Mapping[str, Fit]) -> Figure:
    figure, panels = blank("Nested least squares", len(fits))
    for axes, fit in zip(panels, fits.values(), strict=True):
        against_fit(axes, fit.fitted, fit.observed, fit.title)
    return figure


def by_port_distance(opening: Opening) -> Figure:
    table = opening.to_frame()
    titles = _WAGES | {"population": "Population"}
    figure, panels = blank("From autarky to trade: change by region, in per cent", len(titles), 2)
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        dots(axes, table["port_km"], 100 * (table[f"{name}_ratio"] - 1))
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="km to the nearest port")
    return figure


def wages(found: Equilibrium) -> Figure:
    table = found.to_frame()
    figure, panels = blank("Equilibrium by region", len(_WAGES))
    for axes, (name, title) in zip(panels, _WAGES.items(), strict=True):
        dots(axes, np.log(table["population"]), table[name])
        axes.set(title=title, xlabel="Log population")
    return figure


def fundamentals(economy: Economy) -> Figure:
    table = economy.to_frame()
    titles = {f"technology_{name}": f"Technology, {name}" for name in SECTORS}
    titles |= {f"amenity_{skill}": f"Amenity, {skill} skill" for skill in SKILLS}
    figure, panels = blank("Fundamentals by region, in logs", len(titles), 2)
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        # Rounding keeps a constant from filling its panel with noise.
        dots(axes, economy.port_km, np.log(table[name].where(table[name] > 0)).round(9))
        axes.set(title=title, xlabel="km to the nearest port")
    return figure
