"""How much the 2010 model's fundamentals changed, at the parameters that its search found."""

from matplotlib.figure import Figure

from ..model_2010.least_change import LeastChange
from .canvas import BLUE, panels


def histograms(fit: LeastChange) -> Figure:
    figure, drawn = panels(len(fit.changes.columns), "Changes in fundamentals between the dates")
    for axes, name in zip(drawn, fit.changes.columns, strict=True):
        axes.hist(fit.changes[name].dropna(), bins=30, color=BLUE)
        axes.locator_params(axis="x", nbins=5)
        title = name.replace("_", " ").capitalize()
        axes.set(title=title, xlabel="Change in logs, less the mean change", ylabel="Blocks")
    return figure
