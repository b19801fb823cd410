"""Levchenko and Zhang's exercise in a simulated world, where comparative advantage weakens by 30%.

Technologies are estimated at both dates, and compared with the truth.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

from jaxarsw import trade
from jaxarsw.cli.run import Run
from jaxarsw.report.trade import technologies

NAME = "comparative_advantage"


def study(run: Run, countries: int, sectors: int) -> None:
    fits, errors = [], []
    for catch_up in (0.0, 0.3):
        with run.step(f"Estimating after a catch-up of {catch_up:.0%}") as progress:
            truth, *data = trade.simulate(countries, sectors, noise=0.05, catch_up=catch_up)
            shares = (truth.sectors, truth.spending_shares)
            fits.append(trade.calibrate(*data, *shares, reference="C01", progress=progress))
            errors.append(np.log(fits[-1].economy.technology / truth.technology) / truth.theta)
    with run.step("Comparing"):
        trend = trade.convergence(*(fit.economy for fit in fits))
        gains = trade.gains_from_trade(data[0], sectors=truth.sectors)
    table, error = (
        trend.to_frame().assign(gains_from_trade=gains),
        np.sqrt(np.mean(np.square(errors))),
    )
    report = f"Simulated data. Log productivity is recovered with an error of {error:.4f}.\n{trend}"
    files = {f"{NAME}.csv": table, f"{NAME}.png": technologies(fits[1], trend)}
    run.finish(report, {"data": "simulated", "error": error} | trend.summary(), files)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--countries", type=int, default=72)
    parser.add_argument("--sectors", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("out/experiments"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    job = Run(NAME, options.out / NAME, (f"{NAME}.csv", f"{NAME}.png"))
    study(job, options.countries, options.sectors)
