"""The exercises of the land-use appendix: its illustration, France, and the extensions (B.3).

Without national series, the extensions use made-up ones, and say so.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxarsw as arsw
from jaxarsw import landuse
from jaxarsw.cli.run import Run
from jaxarsw.errors import notice
from jaxarsw.landuse.extensions import EXTENSIONS

SHOWN = {
    "rural_employment_share": "Rural share of workers",
    "relative_city_area": "Urban over rural land",
    "average_density": "Urban density",
    "rural_land_rent": "Farmland rent",
}


def illustrations() -> dict[str, pd.DataFrame]:
    cases = {"One region": (1,), "Four regions": (4,), "Four, with urban demand": (4, True)}
    return {
        name: landuse.solve(*landuse.illustration(*at)).to_frame() for name, at in cases.items()
    }


def extensions(economy: landuse.Economy) -> dict[str, pd.DataFrame]:
    """A case without an equilibrium is left out, as one is in France."""
    paths = {"baseline": landuse.solve(economy).to_frame()}
    for name in EXTENSIONS:
        try:
            paths[name] = landuse.solve(*landuse.extension(name, economy)).to_frame()
        except arsw.ConvergenceError as error:
            notice(f"{name} is left out. {error}")
    return paths


def publish(run: Run, title: str, paths: dict[str, pd.DataFrame]) -> None:
    figure = Figure(figsize=(12, 8), layout="constrained")
    figure.suptitle(title)
    for axes, (column, label) in zip(figure.subplots(2, 2).ravel(), SHOWN.items(), strict=True):
        for name, path in paths.items():
            axes.plot(path[column], label=name)
        axes.set_title(label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    table = pd.concat(paths, names=["case"])
    year = min(path.index[-1] for path in paths.values())
    report = table.xs(year, level="year")[list(SHOWN)].to_string(float_format="{:.4f}".format)
    files = dict(zip(run.outputs, (table.reset_index(), figure), strict=False))
    run.finish(f"{title}, in {year}\n{report}", {"data": title}, files)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exercise", choices=["illustration", "extensions"])
    parser.add_argument("series", nargs="?", type=Path, help="national series")
    parser.add_argument("--cities", type=Path, help="cities, fitted by rent (default: France's)")
    parser.add_argument("--until", type=int, default=2020, help="the last year to fit")
    parser.add_argument("--out", type=Path, default=Path("out/experiments"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    name = f"land_use_{options.exercise}"
    inputs = {"series": options.series, "cities": options.cities}
    run = Run(name, options.out / name, (f"{name}.csv", f"{name}.png"), **inputs)
    with run.step("Solving"):
        if options.exercise == "illustration":
            title, paths = "The artificial economy", illustrations()
        else:
            growth = 1.15 ** np.arange(19)
            made_up = pd.DataFrame({"year": range(1840, 2021, 10), "population": 1.0})
            made_up = made_up.assign(theta_rural=growth, theta_urban=growth)
            title = f"Extensions, with {'the given' if options.series else 'made-up'} series"
            series = options.series or made_up
            data = arsw.read_land_use(series, options.cities, until=options.until, fit="rents")
            paths = extensions(data.economy)
    publish(run, title, paths)
