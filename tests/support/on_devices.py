"""One of two hosts that share a city's rows. Arguments: a folder, the address and its number."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxarsw as arsw
from jaxarsw.numerics.kernels import multipliers


def welfare(boost, base):
    new = arsw.counterfactual(base, arsw.Shock(1 + boost * (base.x > 0)))
    return new.utility, new.residents


if __name__ == "__main__":
    folder, address, number = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 3)  # six in all, which do not divide the blocks
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    multipliers.SMALL = 10  # as for a large city, with 32-bit kernels and sketches
    arrays = dict(np.load(Path(folder, "city.npz")))
    city = arsw.City(**arrays | {"travel_time": arsw.sharded_times(arrays["travel_time"])})
    slope, residents = jax.jit(jax.grad(welfare, has_aux=True))(0.1, arsw.invert(city))
    np.save(Path(folder, f"{number}.npy"), np.append(residents, slope))
