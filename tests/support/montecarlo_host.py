"""One of two hosts, with two devices each. Arguments: a folder, the address and its number."""

import sys
from pathlib import Path

import jax

import jaxarsw as arsw
from jaxarsw.estimation.montecarlo.results import NAMES, first_columns

GRID, REPLICATIONS = 12, 8


def small_design():
    """So few blocks need less noise than the paper's 1,600."""
    return arsw.Design.grid(GRID).replace(noise=0.002)


def plain_row(number, estimates, errors):
    """A replication with no more than the first release kept."""
    values = [number, *map(float, estimates), True, *map(float, errors), ""]
    return dict(zip(first_columns(NAMES), values, strict=True))


if __name__ == "__main__":
    folder, address, number = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    result = arsw.monte_carlo(small_design(), REPLICATIONS, batch=1, folder=Path(folder, number))
    result.to_frame().to_csv(Path(folder, f"{number}.csv"))
