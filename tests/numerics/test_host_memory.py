"""Beside a GPU, work on the host is held to the host's memory."""

import os
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import psutil
import pytest

import jaxarsw as arsw
from jaxarsw.io.pairs.minutes import read_travel_times
from jaxarsw.numerics import memory


@pytest.fixture
def gpu(monkeypatch):
    """A device with little memory, and no CPU device, as under JAX_PLATFORMS=cuda."""
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": device.size}, size=100)

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [device]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(memory, "platform", lambda: "gpu")
    monkeypatch.delenv(memory.VARIABLE, raising=False)
    return device


@pytest.mark.notices("cars go in straight lines")
def test_routing_and_reading_are_refused_by_the_host_alone(gpu, monkeypatch, tmp_path):
    blocks = pd.DataFrame({"id": list("abc"), "x": [0, 1e3, 2e3], "y": 0.0, "area": 1e4})
    pairs = pd.DataFrame([(i, j, 5.0) for i in "abc" for j in "abc"])
    pairs.to_csv(tmp_path / "m.csv", header=["from_id", "to_id", "travel_time"], index=False)
    gpu.size = 10
    jobs = (
        lambda: arsw.travel_times(blocks, speeds={"car": 30}).minutes,
        lambda: read_travel_times(tmp_path / "m.csv", list("abc")),
    )
    assert [job().shape for job in jobs] == [(3, 3)] * 2
    with pytest.raises(arsw.InputError, match=memory.VARIABLE):
        memory.require(11, "A solve", "")
    gpu.size = 1e12
    monkeypatch.setenv(memory.HOST_VARIABLE, "1e-8")
    for job in jobs:
        with pytest.raises(arsw.InputError, match=memory.HOST_VARIABLE):
            job()


def test_streaming_without_a_cpu_device_is_refused_at_once(gpu):
    gpu.size, ones = 6e6, np.ones(450)
    with pytest.raises(arsw.InputError, match="JAX_PLATFORMS=cuda,cpu"):
        arsw.City(ones, ones, ones, ones, np.ones((450, 450)))


def test_the_memory_is_known_on_windows_too(monkeypatch):
    for variable in (memory.VARIABLE, memory.HOST_VARIABLE):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", ())
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64e9))
    assert memory.host_capacity() == 64e9
