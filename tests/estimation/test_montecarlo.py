"""The Monte Carlo. Batches here are all of four, on one small grid, so that they compile once."""

import json
import math
import shutil
from pathlib import Path

import jax
import montecarlo_host
import numpy as np
import pandas as pd
import pytest
from hosts import host_calls, run_two_hosts
from matplotlib.image import imread
from montecarlo_host import GRID, REPLICATIONS, plain_row, small_design
from scipy import stats

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.estimation.gmm.estimate import Procedure
from jaxarsw.estimation.montecarlo import batches, replicator
from jaxarsw.estimation.montecarlo.divided_city import DividedCity
from jaxarsw.estimation.montecarlo.replicator import start_away_from
from jaxarsw.estimation.montecarlo.results import NAMES, MonteCarlo, column, failed_row
from jaxarsw.estimation.montecarlo.wages import SlowModes
from jaxarsw.numerics import memory
from jaxarsw.workflows import montecarlo as resuming

BATCH = 4
ERRORS = [column(name, "standard_error") for name in NAMES]
NUMBERS = [*NAMES, *ERRORS]


@pytest.fixture(scope="module")
def design():
    return small_design()


@pytest.fixture(scope="module")
def result(design):
    return arsw.monte_carlo(design, REPLICATIONS, batch=BATCH)


def assert_same_estimates(table, expected, errors=1e-3):
    """To within a share of their standard errors."""
    gaps = (table[list(NAMES)] - expected[list(NAMES)]) / expected[list(ERRORS)].to_numpy()
    np.testing.assert_allclose(gaps, 0, atol=errors)
    np.testing.assert_allclose(table[list(ERRORS)], expected[list(ERRORS)], rtol=errors)


def interrupt_second_batch(line):
    if line.startswith(f"Replications {BATCH + 1}"):
        raise KeyboardInterrupt


def test_the_truth_is_recovered_from_a_distant_start(design, result):
    table, start = result.to_frame(), start_away_from(design.params)
    assert table["converged"].all() and not table["note"].any()
    assert len(table.drop_duplicates(list(NAMES))) == REPLICATIONS
    for name in NAMES:
        truth = getattr(design.params, name)
        assert abs(getattr(start, name) / truth - 1) > 0.19
        assert table[name].mean() == pytest.approx(truth, rel=0.05)
    # The targets' errors of 1% are both drawn and allowed for.
    assert result.t_ratios()[["nu", "epsilon"]].std().between(0.4, 2).all()
    # Epsilon has half the error of the variance of wages, and whatever that of nu adds.
    assert (table["epsilon_standard_error"] > 0.005 * table["epsilon"]).all()


def test_an_uneven_city_with_empty_blocks_stays_in_its_batch(design):
    levels = np.exp(0.2 * np.random.default_rng(0).standard_normal((3, GRID**2)))
    levels[[0, 1, 2], np.flatnonzero(~design.west)[:3]] = 0
    given = design.fundamentals
    uneven = arsw.Fundamentals(*levels, given.area, given.travel_time, x=given.x, y=given.y)
    result = arsw.monte_carlo(design.replace(fundamentals=uneven), BATCH)
    assert not result.to_frame()["note"].any()
    table = result.statistics()
    np.testing.assert_allclose(table["mean"], table["truth"], rtol=0.1)


def test_the_grid_and_the_draws_are_the_papers():
    design = arsw.Design.grid()
    minutes = np.asarray(design.fundamentals.travel_time)
    assert design.west.sum() == 800 and design.west[:20].all()
    # A degree of latitude is 111.195 km, and one of longitude is shorter by the cosine.
    assert minutes[0, -40] == pytest.approx(12 * 0.2 * 111.195, rel=1e-5)
    assert minutes[0, 39] == pytest.approx(minutes[0, -40] * math.cos(math.radians(52.4)), rel=1e-5)
    before, after = np.asarray(DividedCity.of(design, 0).draw(3))
    assert not after[:, ~design.west].any()
    factors = (
        np.concatenate([before, after])[:, design.west] / np.tile([1, 1, 100**0.25], 2)[:, None]
    )
    assert stats.kstest(factors.ravel(), stats.uniform(0.975, 0.05).cdf).pvalue > 0.01
    assert np.abs(np.corrcoef(factors) - np.eye(6)).max() < 0.12


@pytest.mark.slow
def test_coarse_tables_are_caught_and_the_plain_solvers_agree(design, result, monkeypatch):
    monkeypatch.setattr(replicator, "_NU_REACH", 3.0)
    redone = arsw.monte_carlo(design, BATCH).to_frame()
    assert set(redone["note"]) == {"Redone alone."}
    assert_same_estimates(redone, result.to_frame()[:BATCH], errors=replicator.TABLE_TOLERANCE)


def test_a_failed_replication_is_reported_and_harms_no_other(design, result, monkeypatch):
    gathered = batches._gathered

    def lose_the_second(arrays):
        arrays = jax.tree.map(np.array, gathered(arrays))
        if isinstance(arrays, list):
            arrays[-1][1] = np.nan
        return arrays

    def fail(*_):
        raise arsw.ConvergenceError("No minimum.")

    monkeypatch.setattr(batches, "_gathered", lose_the_second)
    monkeypatch.setattr(batches, "replicate_alone", fail)
    with pytest.warns(arsw.DataNotice, match="Replication 1 failed.*No minimum"):
        partial = arsw.monte_carlo(design, BATCH)
    table = partial.to_frame()
    assert partial.summary()["failed"] == [1] and "3 of 4" in repr(partial)
    assert table.loc[1, NUMBERS].isna().all() and table.loc[1, "note"] == "No minimum."
    pd.testing.assert_frame_equal(
        table.drop(1), result.to_frame()[:BATCH].drop(1), check_dtype=False
    )


def test_a_batch_concludes_as_its_members_would_alone(design, monkeypatch):
    """With so few blocks and so much noise, the robust tests differ between the members."""
    noisy, conclude, rows = design.replace(noise=0.1), Procedure.conclude_all, batches.fitted_rows
    together = arsw.monte_carlo(noisy, BATCH).to_frame()
    assert len(together.filter(like="robust_excludes_zero").drop_duplicates()) > 1

    def each_alone(self, samples, box):
        return [conclude(self, [sample], box)[0] for sample in samples]

    def rows_alone(fits, *rest, **named):
        return [rows({number: fit}, *rest, **named)[0] for number, fit in fits.items()]

    monkeypatch.setattr(Procedure, "conclude_all", each_alone)
    monkeypatch.setattr(batches, "fitted_rows", rows_alone)
    pd.testing.assert_frame_equal(arsw.monte_carlo(noisy, BATCH).to_frame(), together, rtol=1e-9)


@pytest.mark.slow
def test_searches_side_by_side_as_on_a_gpu_end_where_those_in_turn_do(design, result, monkeypatch):
    trace = batches.trace_stages
    monkeypatch.setattr(batches, "trace_stages", lambda step, batch, _: trace(step, batch, "gpu"))
    assert_same_estimates(arsw.monte_carlo(design, BATCH).to_frame(), result.to_frame()[:BATCH])


def test_slow_modes_make_a_step_of_matrix_scaling_nearly_newtons():
    at, jobs, homes = np.arange(200.0), np.arange(200) % 7 > 0, np.arange(200) % 5 > 0
    minutes = np.abs(at[:, None] - at)
    flows = homes[:, None] * np.exp(-0.1 * minutes[:, jobs])
    shares = flows / np.maximum(flows.sum(axis=1, keepdims=True), 1e-300)
    plain = np.eye(jobs.sum()) - (shares / shares.sum(axis=0)).T @ shares
    shapes, gains = (each[:, jobs] for each in SlowModes.of(minutes, 0.1, jobs, homes))
    # The share of an error that a step removes. Nothing fixes the level of wages.
    before, after = (
        np.sort(np.linalg.eigvals(step).real)[1:]
        for step in (plain, plain + shapes.T @ gains @ plain)
    )
    assert before.min() < 0.06
    np.testing.assert_allclose(after, 1, atol=0.01)
    islands = np.where((at[:, None] < 50) == (at < 50), minutes, np.inf)
    assert np.isfinite(SlowModes.of(islands, 0.1, jobs & (at >= 50), homes)).all()


def test_statistics_count_a_failure_as_a_miss():
    truth = arsw.Params()
    values = np.array([getattr(truth, name) for name in NAMES])
    ratios = np.arange(-19, 20) / 8 + 0.25  # 31 of these 39 lie within 1.96
    rows = [
        plain_row(at, values + 0.01 * ratio, np.full(6, 0.01)) for at, ratio in enumerate(ratios)
    ]
    table = MonteCarlo(truth, 0, (*rows, failed_row(39, "No minimum.", NAMES))).statistics()
    expected = {"bias": 0.0025, "rmse": 0.01 * np.mean(ratios**2) ** 0.5, "coverage": 31 / 40}
    for name, value in (expected | {"t_low": ratios[0], "t_high": ratios[-1]}).items():
        np.testing.assert_allclose(table[name], value, err_msg=name)
    assert MonteCarlo(truth, 0, tuple(rows[1:])).statistics()["t_low"].isna().all()


def test_flags_power_and_tests_are_counted():
    facts = ["eta_low", "eta_high", "eta_flag", "eta_robust_covers", "eta_robust_excludes_zero"]
    cases = [
        (0.05, 0.2, "", True, True, 0.5),
        (0.11, 0.2, "", True, False, 0.01),
        (-0.1, 0.2, "", True, False, 0.5),
        (0.15, 0.2, "weak", False, True, 0.5),
    ]
    known = {"eta": 0.1, "converged": True, "eta_standard_error": 1.0, "note": ""}
    rows = [
        {"replication": at, **known} | dict(zip([*facts, "j_p_value"], case, strict=True))
        for at, case in enumerate(cases)
    ]
    result = MonteCarlo(arsw.Params(eta=0.1), 0, (*rows, failed_row(4, "", ["eta"])), ("eta",))
    shares = ["coverage", "flagged", "unflagged_coverage", "robust_coverage", "power"]
    found = result.statistics().loc["eta", [*shares, "robust_power"]]
    np.testing.assert_allclose(found, [2 / 5, 1 / 5, 2 / 3, 3 / 5, 3 / 5, 2 / 5])
    assert result.rejections()["j_test"] == 1 / 4
    assert result.plot("coverage").axes[2].get_title() == "Hansen's J rejects 25.0%"


def test_an_interrupted_run_resumes(design, result, tmp_path):
    options, lines = {"batch": BATCH, "folder": tmp_path}, []
    with pytest.raises(KeyboardInterrupt):
        arsw.monte_carlo(design, REPLICATIONS, **options, progress=interrupt_second_batch)
    resumed = arsw.monte_carlo(design, REPLICATIONS, **options, progress=lines.append)
    assert [line for line in lines if line.startswith("Rep")] == [
        "Replications 5 to 8 of 8, after compiling"
    ]
    pd.testing.assert_frame_equal(resumed.to_frame(), result.to_frame())
    fewer = arsw.monte_carlo(design, 3, **options)
    pd.testing.assert_frame_equal(fewer.to_frame(), result.to_frame()[:3])


@pytest.fixture
def runs(monkeypatch):
    """The replications that each call goes on to compute, which here take no work."""
    asked = []

    def record(design, seed, numbers, *_):
        asked.append(list(numbers))
        yield [plain_row(at, *np.full((2, 6), 0.25)) for at in numbers]

    monkeypatch.setattr(resuming, "run_batches", record)
    return asked


def test_other_settings_never_resume_and_lose_nothing(design, runs, tmp_path):
    given = design.fundamentals
    changes = {
        "fundamentals": given.replace(travel_time=np.asarray(given.travel_time) * 1.001),
        "west": ~design.west,
        "distance": design.distance**2,
        "params": design.params.replace(own_block=True),
        "noise": 0.003,
        "population": 1e6,
        "cells": 5,
        "threshold": 20,
        "conley": 0,
        "procedure": "paper",
        "target_error": 0.02,
        "estimate_own_block": True,
    }
    assert set(changes) == set(vars(design))
    others = [design.replace(**{name: value}) for name, value in changes.items()]
    others.append(design.replace(params=design.params.replace(rho=0.09)))
    for other, seed in [(design, 0), (design, 1), *((other, 0) for other in others)]:
        arsw.monte_carlo(other, 2, seed, folder=tmp_path)
        assert runs.pop() == [0, 1]
    arsw.monte_carlo(small_design(), 3, folder=tmp_path)
    assert runs == [[2]]


@pytest.mark.parametrize(
    "damage", [lambda text: text[:-9], lambda text: text.replace("0.25", "0.26", 1), lambda _: "[]"]
)
def test_a_damaged_file_is_not_resumed_from(design, runs, tmp_path, damage):
    arsw.monte_carlo(design, 2, folder=tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_text(damage(path.read_text()))
    with pytest.warns(arsw.DataNotice, match="damaged"):
        arsw.monte_carlo(design, 2, folder=tmp_path)
    assert runs == [[0, 1], [0, 1]]


def test_a_file_of_the_first_release_serves_the_papers_procedure_alone(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.10.2")  # with which it was written
    shutil.copytree(Path(__file__).parents[1] / "stored" / "resume-1", tmp_path, dirs_exist_ok=True)
    (old,) = tmp_path.iterdir()
    content, at, ones = old.read_bytes(), np.arange(8.0), np.ones(8)
    design = arsw.Design(arsw.Fundamentals(*[ones] * 4, abs(at[:, None] - at)), at < 4, at)
    with pytest.warns(arsw.DataNotice, match=f"{old.name} is from the first release"):
        arsw.monte_carlo(design, 3, folder=tmp_path)
    for count in (3, 4):
        result = arsw.monte_carlo(design.replace(procedure="paper"), count, folder=tmp_path)
    assert runs == [[0, 1, 2], [2], [3]] and old.read_bytes() == content
    assert list(result.to_frame()["nu_standard_error"]) == [0.125, 0.125, 0.25, 0.25]
    assert "paper's procedure" in repr(result)
    for counted, left in ((False, [2]), (True, [0, 1, 2])):
        other = design.replace(procedure="paper", estimate_own_block=counted)
        arsw.monte_carlo(other, 3, folder=tmp_path)
        assert runs.pop() == left


def test_the_command_simulates_the_own_block_and_estimates_without(runs, tmp_path, monkeypatch):
    steps, record = [], resuming.run_batches

    def spy(design, *rest):
        steps.append(replicator.Replicator.of(design, 0))
        return record(design, *rest)

    monkeypatch.setattr(resuming, "run_batches", spy)
    assert command("--simulate-own-block", "--out", tmp_path) == 0
    assert (steps[0].city.params.own_block, steps[0].own_block) == (True, False)
    (note,) = json.loads((tmp_path / "summary.json").read_text())["notes"]
    assert note.startswith("The simulation counts")


@pytest.mark.slow
def test_an_estimator_without_the_own_block_understates_the_spillovers(design, result):
    mixed = design.replace(params=design.params.replace(own_block=True), estimate_own_block=False)
    found = arsw.monte_carlo(mixed, BATCH).to_frame()
    assert not found["note"].any()
    gaps = (found[["lambda_", "eta"]] - result.to_frame()[["lambda_", "eta"]][:BATCH]).to_numpy()
    assert np.all(gaps < -0.002)


def test_batches_shrink_to_fit_the_memory(design, monkeypatch):
    shared, sizes = replicator.Replicator.of(design, 0), []
    for gigabytes in ("1", "0.02", "0.004"):
        monkeypatch.setenv(memory.VARIABLE, gigabytes)
        sizes.append(batches.batch_that_fits(shared, None))
    assert sizes[0] > sizes[1] > sizes[2] == 1
    with pytest.raises(arsw.InputError, match=r"A batch of 9 .* needs about"):
        arsw.monte_carlo(design, batch=9)
    monkeypatch.setattr(memory, "platform", lambda: "gpu")
    for gigabytes in ("0.2", "80"):
        monkeypatch.setenv(memory.VARIABLE, gigabytes)
        sizes.append(batches.batch_that_fits(shared, None))
    assert sizes[0] < sizes[3] < sizes[4]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"west": np.ones(GRID**2)}, "west must be true"),
        ({"west": [True, False]}, "west has shape"),
        ({"noise": 1.0}, "noise must be"),
        ({"procedure": "old"}, "procedure is 'old'"),
        ({"estimate_own_block": "no"}, "estimate_own_block is 'no'"),
        ({"target_error": 5}, "target_error is 5"),
        ({"population": 0}, "population is zero"),
        ({"fundamentals": None}, "must be a Fundamentals"),
        ({"distance": np.full(GRID**2, np.nan)}, "distance is not a number"),
        ({"cells": 2}, "fewer independent moments"),
        ({"threshold": -1}, "threshold is -1"),
        ({"threshold": "long"}, "threshold must hold numbers"),
    ],
)
def test_a_bad_design_is_refused(design, changes, cause):
    with pytest.raises(arsw.InputError, match=cause):
        arsw.monte_carlo(design.replace(**changes))


def test_the_step_lowers_for_cuda(design):
    for traced in batches.trace_stages(replicator.Replicator.of(design, 0), BATCH, "gpu"):
        assert not host_calls(traced.lower(lowering_platforms=("cuda",)))


@pytest.mark.slow
def test_two_hosts_of_two_devices_resume_to_the_answers_of_one(design, result, tmp_path):
    first = {"batch": BATCH, "folder": tmp_path / "0", "progress": interrupt_second_batch}
    with pytest.raises(KeyboardInterrupt):
        arsw.monte_carlo(design, REPLICATIONS, **first)
    run_two_hosts(montecarlo_host, tmp_path)
    assert not (tmp_path / "1").exists()
    for host in range(2):
        table = pd.read_csv(tmp_path / f"{host}.csv", index_col=0)
        assert table["note"].isna().all()
        assert_same_estimates(table, result.to_frame())


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["montecarlo", "--grid", str(GRID), "--replications", "4", *map(str, arguments)])
    return stop.value.code


def test_the_command_writes_what_python_returns(design, tmp_path, capsys):
    assert command("--seed", 2, "--set", "eta=0.12", "--out", tmp_path) == 0
    truth = design.params.replace(eta=0.12)
    expected = arsw.monte_carlo(arsw.Design.grid(GRID, truth), BATCH, seed=2)
    table = pd.read_csv(tmp_path / "replications.csv")
    assert list(table)[1:8] == [*NAMES, "converged"]
    np.testing.assert_allclose(table[NUMBERS], expected.to_frame()[NUMBERS], rtol=1e-10)
    statistics = pd.read_csv(tmp_path / "statistics.csv", index_col=0)
    assert statistics.loc["eta", "bias"] == pytest.approx(table["eta"].mean() - 0.12)
    assert json.loads((tmp_path / "summary.json").read_text())["parameters"] == truth.to_dict()
    assert imread(tmp_path / "histograms.png").std() > 0.1
    assert "Replications 1 to 4 of 4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "status", "cause"),
    [
        (("--set", "lambda=500"), 3, "did not converge"),
        (("--seed", -1), 2, "seed is -1"),
        (("--replications", 100_001), 2, "1 to 100,000"),
        (("--noise", 0.1), 2, "for your own study"),
        (("--batch", 0), 2, "batch is 0"),
        (("--grid", 5000), 2, "needs about"),
    ],
)
def test_the_command_fails_cleanly(tmp_path, capsys, option, status, cause):
    assert command(*option, "--out", tmp_path) == status
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "replications.csv").exists()
