import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import on_devices
import pytest

import jaxarsw as arsw
from jaxarsw.numerics import ladder


def host_calls(lowered):
    """Calls in a lowered program that only a CPU can run."""
    calls = set(re.findall(r"custom_call @(\w+)", lowered.as_text()))
    return {
        call for call in calls if re.search("lapack|blas_|callback|cpu", call) and call[:2] != "cu"
    }


@pytest.mark.parametrize("blocks", [ladder.SMALL + 3])
def test_a_batched_gradient_lowers_for_cuda(blocks):
    def welfare(params, city):
        shock = arsw.Shock(jnp.where(city.x > 0, 1.1, 1.0))
        return arsw.counterfactual(arsw.invert(city, params), shock).utility

    batch = jax.tree.map(lambda value: jnp.full(3, value), arsw.Params())
    program = jax.jit(jax.vmap(jax.grad(welfare), (0, None)))
    traced = program.trace(batch, arsw.synthetic_city(blocks))
    assert not host_calls(traced.lower(lowering_platforms=("cuda",)))
    assert host_calls(jax.jit(jnp.linalg.inv).lower(jnp.eye(3))), "the check cannot fail"


def test_two_hosts_of_two_devices_give_the_answers_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would take the connection off this machine.
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    hosts = [
        subprocess.Popen(
            [
                sys.executable,
                on_devices.__file__,
                tmp_path / f"{host}.npy",
                "2",
                address,
                str(host),
            ],
            env=direct,
        )
        for host in range(2)
    ]
    try:
        assert [host.wait(timeout=400) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    base = arsw.invert(arsw.synthetic_city(on_devices.BLOCKS))
    east = np.asarray(base.x) > 0
    down, same, up = (
        arsw.counterfactual(base, arsw.Shock(1 + b * east)) for b in (0.0999, 0.1, 0.1001)
    )
    for host in range(2):
        *residents, slope = np.load(tmp_path / f"{host}.npy")
        np.testing.assert_allclose(residents, same.residents, rtol=1e-7)
        np.testing.assert_allclose(slope, (up.utility - down.utility) / 2e-4, rtol=1e-5)
