"""Write the simulated data of the example study: `python experiments/study/make_data.py`."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxarsw as arsw
from jaxarsw.estimation.montecarlo.history import simulate_history
from jaxarsw.io.params import read_params

HERE = Path(__file__).parent
BLOCKS = 400
NOISE = 0.001
WALL_X = 150.0  # metres east of the centre, so that the west keeps the centre
THRESHOLD = 15.0


def write_minutes(city: arsw.City, name: str) -> None:
    matrix = pd.DataFrame(np.asarray(city.travel_time), city.index, city.index)
    # With no date in the gzip header, the same data give the same file.
    packing = {"method": "gzip", "mtime": 0}
    matrix.to_csv(HERE / name, float_format="%.1f", compression=packing, lineterminator="\n")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    city = arsw.synthetic_city(BLOCKS)
    # Rounding comes first, so that the files hold the very times that were simulated.
    city = city.replace(travel_time=np.round(np.asarray(city.travel_time), 1))
    distance = np.hypot(city.x - WALL_X, city.y)
    truth = read_params(HERE / "truth.toml")
    division, reunification, targets = simulate_history(
        city, city.x < WALL_X, distance, truth, NOISE, threshold=THRESHOLD
    )
    periods = {"before": city, "divided": division.after, "reunited": reunification.after}
    for name, period in periods.items():
        table = period.to_frame()
        if name == "divided":
            table["distance"] = division.distance
        table.to_csv(HERE / f"simulated_{name}.csv", float_format="%.8g", lineterminator="\n")
    write_minutes(city, "simulated_minutes.csv.gz")
    write_minutes(division.after, "simulated_minutes_west.csv.gz")
    print("For [targets] in study.toml:")
    for name in ("short_commute_share", "log_wage_variance", "threshold"):
        print(f"{name} = {getattr(targets, name):.8g}")


if __name__ == "__main__":
    main()
