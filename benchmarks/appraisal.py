"""Time the values of a whole network, beside routing, counterfactuals and finite differences."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxarsw as arsw

from .network import STOPS_A_LINE, made_up_lines
from .timing import peak_gigabytes, print_table, progress, timed

_COLUMNS = ("floor_price", "workers", "residents", "area", "x", "y")
_STEP = 1e-3  # minutes


def blocks_of(path: Path | None, count: int | None) -> pd.DataFrame:
    """Without the city's own travel times, which the network replaces."""
    if path is None:
        return arsw.synthetic_city(count or 12_309).to_frame().reset_index()
    with np.load(path) as arrays:
        blocks = pd.DataFrame({name: arrays[name] for name in _COLUMNS})
    kept = np.linspace(0, len(blocks) - 1, min(count or len(blocks), len(blocks))).round()
    return blocks.iloc[kept.astype(int)].rename_axis("id").reset_index()


def as_links(stops: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each direction with its own minutes, so that one can be changed alone."""
    here = np.flatnonzero(stops["line"] == stops["line"].shift(-1))
    start, end = np.r_[here, here + 1], np.r_[here + 1, here]
    points = stops[["x", "y"]].to_numpy()
    minutes = np.hypot(*(points[start] - points[end]).T) / 400
    links = {"line": stops["line"].to_numpy()[start], "from_id": start, "to_id": end}
    stations = stops[["x", "y"]].rename_axis("id").reset_index()
    return {"lines": pd.DataFrame(links).assign(minutes=minutes), "stations": stations}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("city", nargs="?", type=Path, help="a .npz file of City's fields")
    parser.add_argument("--blocks", type=int, help="take a subset")
    parser.add_argument("--stations", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", arsw.DataNotice)
    arsw.setup()
    blocks = blocks_of(arguments.city, arguments.blocks)
    network = as_links(made_up_lines(blocks, arguments.stations))
    line = made_up_lines(blocks, STOPS_A_LINE, seed=1).assign(speed=60)
    seconds: dict[str, tuple[float, float]] = {}

    def measure(job: str, call: Callable[[], Any], compiles: bool = False) -> Any:
        for _ in range(1 + compiles):
            before = time.process_time()
            elapsed, result = timed(call)
            seconds[job] = elapsed, time.process_time() - before
            progress(f"{job}: {elapsed:.1f} s, {seconds[job][1]:.1f} s of CPU")
        return result

    def utility(minutes: np.ndarray) -> float:
        return float(arsw.counterfactual(base, arsw.Shock(travel_time=minutes)).ratio("utility"))

    route = partial(arsw.travel_times, blocks, **network)
    times = measure("Routing, before and after a new line", partial(route, new_lines=line))
    columns = {name: blocks[name].to_numpy() for name in _COLUMNS}
    base = arsw.invert(arsw.City(**columns, travel_time=times.minutes, ids=times.ids))
    job = "The line's gain, and all values after it opens"
    tips = measure(job, partial(arsw.appraise, base, times), compiles=True).tipped
    measure("One counterfactual: the new line", partial(utility, times.new_minutes))
    peaks = f"The peak is {peak_gigabytes():.1f} GB, with compilation." + " The city tips." * tips
    progress(peaks)
    del times
    times = measure("Routing today's network", route)
    links = measure("All its values", partial(arsw.appraise, base, times)).links
    del times

    best, rows = links.loc[links["value"].idxmax()], network["lines"]
    chosen = (rows[["from_id", "to_id"]].astype(str) == best[["from_id", "to_id"]]).all(axis=1)
    quicker = network | {"lines": rows.assign(minutes=rows["minutes"] - _STEP * chosen)}
    job = "One link by a finite difference"
    ratio = measure(job, lambda: utility(arsw.travel_times(blocks, **quicker).minutes))
    hours = len(links) * seconds[job][0] / 3600
    print_table(
        f"{len(blocks):,} blocks, {arguments.stations} stations and {len(links)} links",
        ("Job", "Seconds", "CPU seconds"),
        [(job, *(f"{each:.1f}" for each in both)) for job, both in seconds.items()],
        f"{peaks} Finite differences would take {hours:.1f} hours for all links. For the most "
        f"valuable link they give {(ratio - 1) / _STEP:.6g}, beside {best['value']:.6g}.",
    )


if __name__ == "__main__":
    main()
