"""`benchmarks.gpu` must notice what goes wrong. CI runs the whole of it at a small size."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxarsw as arsw

ROOT = Path(__file__).parents[2]


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr(arsw, "setup", lambda cache: None)
    from benchmarks import gpu

    return gpu


@pytest.mark.parametrize(("factor", "status"), [(1, 0), (1 + 1e-6, 1), (np.nan, 1)])
def test_one_wrong_number_fails_the_run(gpu, tmp_path, monkeypatch, factor, status):
    part = gpu.PARTS["invert"]

    def spoiled(inputs):
        answer = part.on_device(inputs)()
        answer[-1, 5] *= factor
        return lambda: answer

    monkeypatch.setitem(gpu.PARTS, "invert", part._replace(on_device=spoiled))
    assert gpu.main(["--small", "--parts", "invert", "--out", str(tmp_path / "a.json")]) == status
    report = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert report["passed"] == report["parts"]["invert"]["passed"] == (status == 0)


def test_a_part_that_raises_does_not_stop_the_next(gpu, tmp_path, monkeypatch):
    def ones(_):
        return lambda: np.ones(2)

    monkeypatch.setitem(gpu.PARTS, "line", gpu.PARTS["line"]._replace(on_device=lambda _: 1 / 0))
    monkeypatch.setitem(
        gpu.PARTS, "batch", gpu.PARTS["batch"]._replace(on_device=ones, reference=ones)
    )
    assert gpu.main(["--small", "--parts", "line", "batch", "--out", str(tmp_path / "a.json")]) == 1
    parts = json.loads((tmp_path / "a.json").read_text())["parts"]
    assert "ZeroDivisionError" in parts["line"]["error"] and parts["batch"]["passed"]


def test_a_run_that_is_cut_leaves_its_file_and_fails(tmp_path):
    options = ["--small", "--budget", "0.01", "--out", tmp_path / "a.json"]
    run = subprocess.run([sys.executable, "-m", "benchmarks.gpu", *options], cwd=ROOT)
    report = json.loads((tmp_path / "a.json").read_text())
    assert run.returncode == 1 and not report["passed"] and len(report["parts"]) == 7


def test_no_product_of_a_large_city_is_rounded_on_a_gpu():
    """By default a GPU keeps 11 bits of each factor in a 32-bit product."""

    def utility(city):
        return arsw.counterfactual(arsw.invert(city), arsw.Shock(amenity=1.1)).utility

    traced = jax.jit(utility).trace(arsw.synthetic_city(2100))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products if "f32>" in product)
