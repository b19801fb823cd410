"""Time and peak memory of each variant over the main model's, each in a fresh process."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jaxarsw as arsw

from .cities import BERLIN_BLOCKS, eastern_boost, load_city
from .timing import alone, peak_gigabytes, print_table, progress, timed

VARIANTS = ("main", "elastic", "wedge", "nontraded", "simultaneous", "2010")


def _measure_alone(variant: str, path: Path | None) -> list[float]:
    city = load_city(path) if path else arsw.synthetic_city(BERLIN_BLOCKS)
    params, shock = arsw.Params(), arsw.Shock(eastern_boost(city))
    inverting: dict[str, Any] = {"method": variant} if variant == "simultaneous" else {}
    solving = {"floor_supply_elasticity": 0.3 * (variant == "elastic")}
    if variant == "wedge":
        city = city.replace(wedge=np.linspace(1, 1.5, city.size))
        shock = arsw.Shock(shock.productivity, wedge=1 / shock.productivity)
    if variant == "nontraded":  # goods bought at home need jobs beside every home
        city = city.replace(workers=(city.workers + city.residents) / 2)
        params = params.replace(nontraded_work=0.1, nontraded_home=0.1)
    model = arsw.model_2010 if variant == "2010" else arsw
    for _ in range(2):  # the first round compiles
        first, base = timed(lambda: model.invert(city, params, **inverting))
        second, new = timed(lambda base=base: model.counterfactual(base, shock, **solving))
    return [first, second, peak_gigabytes(), int(base.steps), int(new.steps)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.variants", description=__doc__)
    parser.add_argument("city", nargs="?", type=Path, help="a .npz file (default: synthetic)")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    arguments, rows = parser.parse_args(), []
    for variant in arguments.variants:
        *figures, first, second = alone(_measure_alone, variant, arguments.city)
        rows.append([variant, *(f"{x:.1f}" for x in figures), f"{first} and {second}"])
        progress(" ".join(rows[-1]))
    header = ["Variant", "`invert` (s)", "`counterfactual` (s)", "Peak (GB)", "Steps"]
    print_table("Variants", header, rows, "Compilation is left out.")


if __name__ == "__main__":
    main()
