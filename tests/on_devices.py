"""Solve a sharded city and save the answers. Arguments: output, devices, and any host's details."""

import sys

import jax
import numpy as np

import jaxarsw as arsw
from jaxarsw.numerics import ladder

BLOCKS = 203  # not a multiple of the number of devices


def answers(hold):
    whole = arsw.synthetic_city(BLOCKS)
    city = whole.replace(travel_time=hold(np.asarray(whole.travel_time)))
    east = np.asarray(whole.x) > 0

    def welfare(boost, base):
        new = arsw.counterfactual(base, arsw.Shock(1 + boost * east))
        return new.utility, new.residents

    slope, residents = jax.jit(jax.grad(welfare, has_aux=True))(0.1, arsw.invert(city))
    return np.append(residents, slope)


if __name__ == "__main__":
    output, devices, *host = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(devices))
    if host:
        address, number = host
        jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    ladder.SMALL = 100  # as for a large city, with 32-bit kernels and sketches
    np.save(output, answers(arsw.sharded_times))
