"""Figures of the migration model."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ..migration.costs import Fit
from ..migration.economy import RegionalEconomy
from ..migration.equilibrium import Equilibrium
from ..migration.opening import Opening
from ..migration.params import SECTORS, SKILLS
from .canvas import against_fit, dots, panels

_WAGES = {
    "real_wage_low": "Real wage, low skill",
    "real_wage_high": "Real wage, high skill",
    "skill_premium": "Skill premium",
}


def cost_fits(fits: Mapping[str, Fit]) -> Figure:
    figure, drawn = panels(len(fits), "Nested least squares")
    for axes, fit in zip(drawn, fits.values(), strict=True):
        against_fit(axes, fit.fitted, fit.observed, fit.title)
    return figure


def by_port_distance(opening: Opening) -> Figure:
    table = opening.to_frame()
    titles = _WAGES | {"population": "Population"}
    figure, drawn = panels(len(titles), "From autarky to trade: change by region, in per cent")
    for axes, (name, title) in zip(drawn, titles.items(), strict=True):
        dots(axes, table["port_km"], 100 * (table[f"{name}_ratio"] - 1))
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.set(title=title, xlabel="km to the nearest port")
    return figure


def wages(found: Equilibrium) -> Figure:
    table = found.to_frame()
    figure, drawn = panels(len(_WAGES), "Equilibrium by region")
    for axes, (name, title) in zip(drawn, _WAGES.items(), strict=True):
        dots(axes, np.log(table["population"]), table[name])
        axes.set(title=title, xlabel="Log population")
    return figure


def fundamentals(economy: RegionalEconomy) -> Figure:
    table = economy.to_frame()
    titles = {f"technology_{name}": f"Technology, {name}" for name in SECTORS}
    titles |= {f"amenity_{skill}": f"Amenity, {skill} skill" for skill in SKILLS}
    figure, drawn = panels(len(titles), "Fundamentals by region, in logs")
    for axes, (name, title) in zip(drawn, titles.items(), strict=True):
        # Rounding keeps a constant from filling its panel with noise.
        dots(axes, economy.port_km, np.log(table[name].where(table[name] > 0)).round(9))
        axes.set(title=title, xlabel="km to the nearest port")
    return figure
