"""Fan's exercise in a simulated country: from autarky to trade, by distance to a port.

It is run at the true costs, at estimated ones, and with migration made much dearer. The true
economy's changes, with 1% of noise, are the data of the regressions on distance to a port.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxarsw import migration
from jaxarsw.cli.run import Run
from jaxarsw.report.migration import by_port_distance

FILES = ("ports.csv", "port_regressions.csv", "ports.png")


def study(run: Run, regions: int) -> None:
    with run.step("Simulating and estimating") as progress:
        country, wages, truth, _ = migration.simulate(regions, noise=0.2)
        shapes = migration.dispersion(wages)["shape"].add_prefix("shape_")
        params = migration.Params(**shapes, rho=migration.correlation(wages).at["both", "rho"])
        trade = migration.estimate_trade_costs(country, params, progress=progress)
        moving = {
            skill: migration.estimate_migration_costs(country, skill, params, progress=progress)
            for skill in ("low", "high")
        }
    with run.step("Closing the ports"):
        fitted = migration.invert(country, trade, moving, params)
        rooted = fitted.replace(log_migration_cost=3 * fitted.log_migration_cost)
        economies = {"true": truth, "estimated": fitted, "little migration": rooted}
        cases = {name: migration.opening(economy) for name, economy in economies.items()}
    table = pd.concat({name: case.by_distance() for name, case in cases.items()}, names=["case"])
    report = f"Simulated data\n{table.iloc[:, :4].to_string(float_format='{:.4f}'.format)}"
    noise = np.random.default_rng(0).lognormal(0, 0.01, (2, regions))
    low, high = np.asarray(cases["true"].ratio("earnings"))
    seen = country.regions.assign(
        population_ratio=np.asarray(cases["true"].ratio("population")) * noise[0],
        earnings_premium_ratio=high / low * noise[1],
    )
    slopes = migration.port_regressions(country.replace(regions=seen), cases["estimated"])
    report += f"\n\nAt the estimated rho of {params.rho:.3f}\n{slopes.round(2)}"
    tables = (table.reset_index(), slopes)
    contents = (*tables, by_port_distance(cases["estimated"]))
    run.finish(report, {"data": "simulated"}, dict(zip(FILES, contents, strict=True)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--regions", type=int, default=340, help="at least 60")
    parser.add_argument("--out", type=Path, default=Path("out/experiments"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    study(Run("ports", options.out / "ports", FILES), options.regions)
