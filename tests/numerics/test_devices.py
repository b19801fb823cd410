import json

import jax
import jax.numpy as jnp
import numpy as np
import on_devices
import pytest
from hosts import host_calls, run_two_hosts

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.numerics.kernels import ladder


def test_a_batched_gradient_lowers_for_cuda():
    def welfare(params, city):
        shock = arsw.Shock(jnp.where(city.x > 0, 1.1, 1.0))
        return arsw.counterfactual(arsw.invert(city, params), shock).utility

    batch = jax.tree.map(lambda value: jnp.full(3, value), arsw.Params())
    program = jax.jit(jax.vmap(jax.grad(welfare), (0, None)))
    traced = program.trace(batch, arsw.synthetic_city(ladder.SMALL + 3))
    assert not host_calls(traced.lower(lowering_platforms=("cuda",)))
    assert host_calls(jax.jit(jnp.linalg.inv).lower(jnp.eye(3))), "the check cannot fail"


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
