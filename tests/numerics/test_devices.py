import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import on_devices
import pytest
from hosts import host_calls, run_two_hosts

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.numerics.kernels import multipliers
from jaxarsw.numerics.kernels.anchors import Anchor
from jaxarsw.numerics.kernels.costs import Lazy, take_column
from jaxarsw.numerics.kernels.multipliers import Kernel
from jaxarsw.numerics.kernels.sweep import sweep


@pytest.mark.slow
def test_a_batched_gradient_lowers_for_cuda():
    def welfare(params, city):
        shock = arsw.Shock(jnp.where(city.x > 0, 1.1, 1.0))
        return arsw.counterfactual(arsw.invert(city, params), shock).utility

    batch = jax.tree.map(lambda value: jnp.full(3, value), arsw.Params())
    program = jax.jit(jax.vmap(jax.grad(welfare), (0, None)))
    traced = program.trace(batch, arsw.synthetic_city(multipliers.SMALL + 3))
    assert not host_calls(traced.lower(lowering_platforms=("cuda",)))
    assert host_calls(jax.jit(jnp.linalg.inv).lower(jnp.eye(3))), "the check cannot fail"


def test_an_accelerator_takes_large_slabs_and_a_batch_of_decays_at_once():
    size = 12_288
    minutes, people = (jax.ShapeDtypeStruct(shape, float) for shape in [(size, size), (size,)])

    def sums(rate, minutes, people):
        kernel = Kernel(minutes, rate)
        swept = sweep([kernel], (Anchor(0, False, people, people),), jnp.float32)
        return kernel.dot(people), kernel.tdot(people), swept, take_column(OnRows(size, minutes), 0)

    traced = jax.jit(jax.vmap(sums, (0, None, None))).trace(jnp.ones(3), minutes, people)

    def fewest_rows(platform):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        slices = re.findall(rf"dynamic_slice .* sizes = \[(\d+), {size}\]", text)
        return min(rows for rows in map(int, slices) if rows > 10), text.count("stablehlo.while")

    assert fewest_rows("cpu")[0] <= 16
    assert not host_calls(traced.lower(lowering_platforms=("cuda",)))
    rows, loops = fewest_rows("cuda")
    assert rows > 40
    assert loops == 4  # one for each sweep, and none over the members


class OnRows(Lazy):
    matrix: jax.Array

    def take(self, start, count):
        return jax.lax.dynamic_slice_in_dim(self.matrix, start, count)


@pytest.mark.slow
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
