"""The land-use model beside SciPy with finite differences, on the same compiled equations."""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.optimize import least_squares, root

import jaxarsw as arsw
from jaxarsw import landuse
from jaxarsw.defaults import LAND_USE_BOUNDS
from jaxarsw.landuse.equations import gaps
from jaxarsw.landuse.estimation import compare
from jaxarsw.landuse.path import _alike, by_year, periods_of
from jaxarsw.numerics.newton import between

from .timing import print_table, progress, timed


def with_scipy(economy: landuse.Economy) -> tuple[float, int]:
    """The worst residual and the evaluations. A step that fails is halved, as in jaxarsw."""
    periods = by_year(periods_of(economy, landuse.Params()))
    (point, before), evaluations, worst = _alike(periods), 0, 0.0
    years = jax.device_get(periods)
    for period in [before, *(jax.tree.map(lambda x, t=t: x[t], years) for t in range(19))]:
        reached, stride = 0.0, 1.0
        while reached < 1:
            goal = min(reached + stride, 1.0)
            inputs = jax.device_put(between(*jax.device_get((before, period)), goal))
            # Its differences are relative, so they fail at a log near 0 unless that is shifted.
            found = root(lambda x, at=inputs: np.asarray(gaps(x - 9, at)), point + 9, tol=1e-13)
            evaluations += found.nfev
            if (residual := np.abs(found.fun).max()) <= 1e-10:
                point, reached, stride, worst = found.x - 9, goal, 2 * stride, max(worst, residual)
            elif (stride := stride / 2) < 1e-6:
                raise RuntimeError("SciPy found no root.")
        before = period
    return worst, evaluations


def search_with_scipy(economy: landuse.Economy, starts: np.ndarray) -> tuple[float, int]:
    def weighted_gaps(point: np.ndarray) -> np.ndarray:
        calls.append(point)
        params = landuse.Params(**dict(zip(LAND_USE_BOUNDS, map(float, point), strict=True)))
        table = compare(landuse.solve(economy, params, tolerance=1e-13))
        return np.sqrt(table["weight"]) * (table["model"] - table["value"])

    calls: list[np.ndarray] = []
    box = np.transpose(list(LAND_USE_BOUNDS.values()))
    ends = [least_squares(weighted_gaps, x, bounds=box, x_scale="jac") for x in starts]
    return 2 * min(end.cost for end in ends), len(calls)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.landuse", description=__doc__)
    parser.add_argument("series", nargs="?", type=Path, help="national series (default: made up)")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", arsw.DataNotice)
    rates = {"theta_rural": 1.18, "theta_urban": 1.15, "population": 1.03}
    made_up = pd.DataFrame({name: rate ** np.arange(19) for name, rate in rates.items()})
    series = parser.parse_args().series or made_up.assign(year=range(1840, 2021, 10))
    economy, rows = arsw.read_land_use(series).economy, []
    low, high = np.transpose(list(LAND_USE_BOUNDS.values()))
    starts = np.random.default_rng(0).uniform(low, high, (4, len(low)))

    def solve() -> tuple[float, int]:
        found = landuse.solve(economy)
        return float(found.residual), int(found.steps)

    def search() -> tuple[float, int]:
        each = (
            landuse.Params(**dict(zip(LAND_USE_BOUNDS, x.tolist(), strict=True))) for x in starts
        )
        fits = [landuse.estimate(economy, start=start, starts=1) for start in each]
        return min(fit.loss for fit in fits), sum(fit.starts["evaluations"][0] for fit in fits)

    for name, job in {
        "Solve: jaxarsw": solve,
        "Solve: SciPy's `root`": lambda: with_scipy(economy),
        "Estimate: jaxarsw": search,
        "Estimate: SciPy's `least_squares`": lambda: search_with_scipy(economy, starts),
    }.items():
        progress(name)
        (first, _), (seconds, (size, count)) = timed(job), timed(job)
        rows.append([name, f"{seconds:.2f}", f"{max(first - seconds, 0):.0f}", f"{count:,}"])
        rows[-1].append(f"{size:.6g}")
    header = ["Job", "Seconds", "Compilation (s)", "Evaluations", "Residual or loss"]
    print_table("Land use", header, rows, "Estimates are from the same four random starts.")


if __name__ == "__main__":
    main()
