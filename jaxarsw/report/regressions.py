"""Figures of gravity, treatment effects and block prices."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..estimation.gmm.inference.sandwich import Z95
from ..estimation.gravity.districts import DistrictGravity
from ..estimation.gravity.regression import Gravity
from ..estimation.prices import BlockPrices
from ..estimation.reduced_form import TreatmentEffects
from .canvas import BLUE, RED, panels

_BARS = "Bars reach 1.96 standard errors to either side."
_BAND_NOTE = (
    "Circles are the data in bands of time, net of the effects of homes and workplaces.\n"
    "Larger ones have more commuters. A band with none is left out."
)


def gravity(fit: Gravity) -> Figure:
    bands = fit.by_time  # which files from before release 0.3 lack
    note = "" if bands is None else _BAND_NOTE
    figure, (axes,) = panels(1, f"Commuting decay: ν = {fit.nu:.4g} per minute", note, 1, (5, 4.4))
    longest = 4 / max(abs(fit.nu), 0.01) if bands is None else 1.03 * bands["minutes"].max()
    minutes = np.linspace(0, longest, 200)
    low, middle, high = (
        np.exp(-(fit.nu + z * fit.standard_error) * minutes) for z in (Z95, 0, -Z95)
    )
    axes.fill_between(minutes, low, high, color=BLUE, alpha=0.25, lw=0, label="95% interval")
    axes.plot(minutes, middle, color=BLUE, label="Estimate")
    if bands is not None:
        _draw_bands(axes, bands, fit.nu)
    axes.set(xlabel="Minutes, one way", ylabel="Commuters, relative to a trip of no time")
    axes.set(xlim=(0, longest), yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False)
    return figure


def _draw_bands(axes: Axes, bands: pd.DataFrame, nu: float) -> None:
    level = bands["over_fitted"] * np.exp(-nu * bands["minutes"])
    area = 8 + 150 * bands["commuters"] / bands["commuters"].max()
    kinds = ((False, "0.2", "Between zones"), (True, RED, "Within zones"))
    for is_within, colour, label in kinds:
        shown = (bands["within_zones"] == is_within) & (level > 0)
        if shown.any():
            circles = axes.scatter(bands["minutes"][shown], level[shown], area[shown], label=label)
            circles.set(facecolor="none", edgecolor=colour, zorder=3)


def district_gravity(fit: DistrictGravity) -> Figure:
    figure, (axes,) = panels(1, "Gravity between districts", _BARS)
    labels = [f"{method.upper()}, mean time\nover {mean}" for mean, method in fit.params.index]
    _labelled(axes, labels, fit.params, fit.standard_errors)
    axes.axvline(fit.nu, color=RED, label="True ν, between blocks")
    axes.set_xlabel("ν, per minute")
    axes.legend(frameon=False)
    return figure


def treatment_effects(fit: TreatmentEffects) -> Figure:
    terms = fit.to_frame()
    if terms["lower"].isna().all():
        return _controls(terms)
    keys = [name for name in ("distance", "outcome") if name in terms]
    cells = terms.dropna(subset="lower").groupby(keys, sort=False)
    figure, drawn = panels(len(cells), "Treatment effects by distance", _BARS)
    for axes, ((*origin, outcome), rows) in zip(drawn, cells, strict=True):
        middles, margins = (rows["lower"] + rows["upper"]) / 2, Z95 * rows["standard_error"]
        axes.errorbar(middles, rows["estimate"], margins, fmt="o", color=BLUE, capsize=3)
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.set_xlabel(" from ".join(["Distance", *map(str, origin)]), parse_math=False)
        axes.set_ylabel("Change, relative to blocks beyond the last cell")
        axes.set_title(str(outcome), parse_math=False)
    return figure


def _controls(terms: pd.DataFrame) -> Figure:
    outcomes = terms.groupby("outcome", sort=False)
    figure, drawn = panels(len(outcomes), "Coefficients", _BARS)
    for axes, (outcome, rows) in zip(drawn, outcomes, strict=True):
        _labelled(axes, list(rows["term"]), rows["estimate"], rows["standard_error"])
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.set_title(str(outcome), parse_math=False)
    return figure


def block_prices(fit: BlockPrices) -> Figure:
    figure, (spread, effects) = panels(2, f"Block prices in {fit.year}", _BARS)
    spread.hist(fit.to_frame()["floor_price"].dropna(), 30, color=BLUE, edgecolor="white")
    spread.set(xlabel="Floor price", ylabel="Blocks")
    _labelled(effects, list(fit.params.index), fit.params, fit.standard_errors)
    effects.axvline(0, color="0.3", linewidth=0.8)
    effects.set_xlabel("Effect on the log price")
    figure.set_figheight(max(figure.get_figheight(), 1.5 + 0.18 * len(fit.params)))
    return figure


def _labelled(axes: Axes, labels: list[str], estimates: pd.Series, errors: pd.Series) -> None:
    rows = np.arange(len(labels))
    axes.errorbar(estimates, rows, xerr=Z95 * errors, fmt="o", color=BLUE, capsize=3)
    axes.set_yticks(rows, labels, parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
