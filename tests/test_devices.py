import json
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
from jaxarsw.cli.main import main
from jaxarsw.numerics import ladder


def host_calls(lowered):
    """Calls in a lowered program that only a CPU can run."""
    calls = set(re.findall(r"custom_call @(\w+)", lowered.as_text()))
    return {
        call for call in calls if re.search("lapack|blas_|callback|cpu", call) and call[:2] != "cu"
    }


def test_a_batched_gradient_lowers_for_cuda():
    def welfare(params, city):
        shock = arsw.Shock(jnp.where(city.x > 0, 1.1, 1.0))
        return arsw.counterfactual(arsw.invert(city, params), shock).utility

    batch = jax.tree.map(lambda value: jnp.full(3, value), arsw.Params())
    program = jax.jit(jax.vmap(jax.grad(welfare), (0, None)))
    traced = program.trace(batch, arsw.synthetic_city(ladder.SMALL + 3))
    assert not host_calls(traced.lower(lowering_platforms=("cuda",)))
    assert host_calls(jax.jit(jnp.linalg.inv).lower(jnp.eye(3))), "the check cannot fail"


def run_two_hosts(script, folder):
    """Run a script in two processes that meet on a free port of this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would take the connection off this machine.
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, script.__file__, folder, address]
    hosts = [subprocess.Popen([*command, str(host)], env=direct) for host in range(2)]
    try:
        assert [host.wait(timeout=400) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()


def test_two_hosts_that_share_a_citys_rows_give_the_answers_of_one(city, base, tmp_path):
    np.savez(tmp_path / "city.npz", travel_time=city.travel_time, **city.to_frame())
    run_two_hosts(on_devices, tmp_path)
    down, same, up = (on_devices.welfare(boost, base) for boost in (0.0999, 0.1, 0.1001))
    for host in range(2):
        *residents, slope = np.load(tmp_path / f"{host}.npy")
        np.testing.assert_allclose(residents, same[1], rtol=1e-7)
        np.testing.assert_allclose(slope, (up[0] - down[0]) / 2e-4, rtol=1e-5)


def test_the_device_command_fails_a_wrong_answer(monkeypatch, tmp_path, capsys):
    main_with = ["device", "--blocks", "40", "--out", str(tmp_path)]
    with pytest.raises(SystemExit, match="0"):
        main(main_with)
    trials = json.loads((tmp_path / "summary.json").read_text())["trials"]
    assert [trial["passed"] for trial in trials] == [True] * 4
    monkeypatch.setattr(jnp, "matmul", lambda a, b: (a @ b).astype(jnp.float32))
    with pytest.raises(SystemExit, match="3"):
        main(main_with)
    assert "fails the check of matrix times vector" in capsys.readouterr().err
