"""Estimates and analyses are all printed, tabulated, drawn and written in one way."""

import dataclasses
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from montecarlo_host import plain_row
from saving import assert_identical, round_trip

import jaxarsw as arsw
from jaxarsw.analysis.decomposition import Decomposition
from jaxarsw.estimation.montecarlo.design import TRUTH
from jaxarsw.estimation.montecarlo.results import NAMES, MonteCarlo, failed_row
from jaxarsw.transport.modes import ModeSplit

pytestmark = pytest.mark.notices("only zero flows", "no column age", "With no lines")
ESTIMATES = ["estimate", "gravity", "districts", "effects", "prices"]
RESULTS = [*ESTIMATES, "monte_carlo", "decomposition", "stability", "fit", "times"]


@pytest.fixture(scope="module")
def results(city, base):
    rng = np.random.default_rng(0)
    distance = pd.Series(np.linspace(0, 2, 40), city.index.astype(str))
    changes = pd.DataFrame(rng.normal(size=(40, 2)), distance.index, ["=price", "$jobs$"])
    sales = pd.DataFrame({"block": np.arange(90) % 10, "year": 2000 + np.arange(90) % 3})
    sales = sales.assign(price=rng.lognormal(size=90), lot_area=1.0)
    truth = np.array([getattr(TRUTH, name) for name in NAMES])
    rows = [plain_row(number, truth * rng.normal(1, 0.1, 6), truth / 10) for number in range(20)]
    line = pd.DataFrame({"line": "U1", "mode": "rail", "x": city.x[:4], "y": city.y[:4]})
    flows = rng.poisson(20 * np.asarray(base.commuting_flows()))
    return {
        "estimate": arsw.load(Path(__file__).parents[1] / "stored" / "estimate-1.zip"),
        "gravity": arsw.gravity(flows, city),
        "districts": arsw.district_gravity(city, np.arange(40) // 8, nu=0.07),
        "effects": arsw.difference_in_differences(changes, distance, cells=[0, 0.5, 1], conley=0),
        "prices": arsw.block_prices(sales, 2000),
        "monte_carlo": MonteCarlo(TRUTH, 0, (*rows, failed_row(20, "No equilibrium.", NAMES))),
        "decomposition": Decomposition(
            jnp.arange(40.0).reshape(2, 5, 4) / 100, jnp.asarray(True), ("closed", "open")
        ),
        "stability": arsw.stability(base),
        "fit": arsw.model_fit(base),
        "times": arsw.travel_times(city, new_lines=line, speeds={"rail": 40}),
    }


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_printed_summarised_drawn_and_exported(results, name, tmp_path):
    result = results[name]
    assert len(str(result).splitlines()) <= 25
    assert json.loads(json.dumps(result.summary()))
    assert any(axes.has_data() for axes in result.plot().axes)
    result.export(tmp_path / "table.csv")
    frame, written = result.to_frame(), pd.read_csv(tmp_path / "table.csv")
    assert list(written) == [*filter(None, frame.index.names), *frame]
    numbers = frame.select_dtypes("float")
    np.testing.assert_allclose(written[numbers.columns], numbers, atol=1e-14)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_saved_and_loaded(results, name, tmp_path):
    result = results[name]
    result.save(tmp_path / "result.zip")
    loaded = arsw.load(tmp_path / "result.zip")
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame(), check_exact=True)
    assert json.dumps(loaded.summary()) == json.dumps(result.summary())
    assert any(axes.has_data() for axes in loaded.plot().axes)


def test_what_lies_within_a_saved_result_comes_back(results, tmp_path):
    stability = round_trip(results["stability"], tmp_path)
    pd.testing.assert_series_equal(stability.mode, results["stability"].mode, check_exact=True)
    assert_identical(stability.equilibria[0].wage, results["stability"].equilibria[0].wage)
    split = ModeSplit(0.5, 0.02, (0.1, 0.01), pd.DataFrame({"car_share": [0.25]}, ["=Mitte"]))
    times = round_trip(dataclasses.replace(results["times"], mode_split=split), tmp_path)
    assert str(times.mode_split) == str(split)
    pd.testing.assert_frame_equal(times.mode_split.districts, split.districts)
    with pytest.raises(arsw.InputError, match="do not fit the ids"):
        round_trip(dataclasses.replace(times, ids=times.ids[1:]), tmp_path)


@pytest.mark.parametrize("name", ESTIMATES)
def test_estimates_label_their_standard_errors_as_their_parameters(results, name):
    fit = results[name]
    assert fit.converged is True
    assert set(dict(fit.standard_errors)) - {"kappa"} <= set(fit.params.to_dict())


def test_the_shared_names_hold_the_same_numbers_as_the_older_ones(results):
    gravity, effects = results["gravity"], results["effects"]
    assert gravity.params.nu == -gravity.coefficient == pytest.approx(arsw.Params().nu, rel=0.2)
    assert gravity.standard_errors["nu"] == gravity.standard_error
    assert effects.params["$jobs$", "0.5 to 1"] == effects.to_frame()["estimate"].iloc[3]
    summary = results["decomposition"].summary()
    assert summary["changes"]["open"]["population"]["spillovers"] == pytest.approx(0.26)


@pytest.mark.notices("stays so in every counterfactual")
def test_exported_travel_times_are_read_back(results, city, tmp_path):
    minutes = results["times"].minutes + np.triu(np.ones((40, 40)))  # so that direction matters
    times = type(results["times"])(results["times"].ids, minutes, minutes / 2, None)
    times.export(path := tmp_path / "minutes.parquet")
    np.testing.assert_array_equal(arsw.read_city(city.to_frame(), path).travel_time, minutes)


def test_inputs_print_in_a_line(city):
    episode = arsw.Episode(city, city, pd.Series(np.arange(40.0), city.index), [0, 9, 19, 39])
    targets = arsw.Targets(city, 0.5, 0.02)
    assert "40 in 3 distance cells" in str(episode)
    assert "50.0% of commutes under 30 minutes" in str(targets)
    assert str(arsw.Moments([], targets)).startswith("Moments: 2 conditions")


def test_many_cells_print_briefly():
    distance = pd.Series(np.linspace(0, 2, 400), np.arange(400).astype(str))
    cells = np.linspace(0, 1, 51)
    effects = arsw.difference_in_differences(np.sin(9 * distance), distance, cells=cells, conley=0)
    assert len(str(effects).splitlines()) < 55
    assert "30 more in to_frame()" in str(effects)
