"""Study files and `jaxarsw estimate`. The example is estimated once, since compiling is slow."""

import contextlib
import io
import json
import shutil
from pathlib import Path
from statistics import NormalDist
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.cli.run import Run
from jaxarsw.estimation.gmm import estimate as gmm
from jaxarsw.estimation.gmm.restrictions import table_of_tests
from jaxarsw.io.blocks.files import read_distances
from jaxarsw.io.params import read_params
from jaxarsw.io.results.estimate_summary import read_estimate
from jaxarsw.io.study import read_study
from jaxarsw.io.study.tables import read_weights
from jaxarsw.report.estimates import STRENGTHS, landscape

EXAMPLE = Path(__file__).parents[2] / "experiments" / "study"


def run(study, out, *options):
    """The command's status, and all that it prints."""
    printed = io.StringIO()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        pytest.raises(SystemExit) as stop,
    ):
        main(["estimate", str(study), "--out", str(out), *map(str, options)])
    return stop.value.code, printed.getvalue()


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The example's output, and the estimate from which it was written."""
    out, fits, estimate = tmp_path_factory.mktemp("out"), [], gmm.estimate

    def recorded(*arguments, **options):
        fits.append(estimate(*arguments, **options))
        return fits[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gmm, "estimate", recorded)
        status, printed = run(EXAMPLE / "study.toml", out)
    assert status == 0, printed
    return SimpleNamespace(out=out, printed=printed, fit=fits[0])


@pytest.fixture
def study(tmp_path):
    """A copy of the example, beside the output of an earlier run."""
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    Run("estimate", tmp_path / "out", []).finish("", {}, {"estimates.csv": b"earlier"})
    return tmp_path / "study.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def fails(study, status, *options):
    """The message of a run that must end with this status, and leave the earlier output alone."""
    out = study.parent / "out"
    earlier = {file.name: file.read_text() for file in out.iterdir()}
    code, printed = run(study, out, *options)
    assert code == status, printed
    assert {file.name: file.read_text() for file in out.iterdir()} == earlier
    return printed[printed.index("Error: ") :]


def test_the_example_finds_the_truth_and_shows_progress(example):
    truth = read_params(EXAMPLE / "truth.toml")
    table = pd.read_csv(example.out / "estimates.csv", index_col="parameter")
    true = [getattr(truth, name) for name in table.index]
    assert len(table) == 7
    assert (abs(table["estimate"] - true) < 2 * table["standard_error"]).all()
    assert (table["standard_error"] < 0.1 * table["estimate"]).all()
    for line in ("Reading the period divided", "Tabulating wages in period 3", "Hansen's J"):
        assert line in example.printed


def test_the_files_hold_the_estimate(example):
    out, params = example.out, example.fit.params
    assert read_params(out / "params.toml").to_dict() == params.to_dict()
    origins = dict.fromkeys(example.fit.free, "fitted")
    origins |= dict.fromkeys(("alpha", "beta", "mu"), "borrowed")
    assert read_params(out / "params.toml").origins == origins
    assert read_estimate(out / "summary.json")[0].origins == origins
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["format"], summary["converged"]) == (1, True)
    assert summary["parameters"] == params.to_dict()
    assert summary["starts"][0]["nu"] == 0.1
    assert len(pd.read_csv(out / "moments.csv")) == 2 * 2 * 8 + 2
    left = np.exp(-10 * np.array([params.delta, params.rho, params.nu / params.epsilon]))
    np.testing.assert_allclose(pd.read_csv(out / "decay.csv", index_col="minutes").loc[10], left)
    latex = (out / "estimates.tex").read_text()
    assert f"$\\rho$ & ${params.rho:.4f}$" in latex
    assert "10 & {:.3f} & {:.3f} & {:.3f}".format(*left) in latex
    for name in ("profiles", "contours", "residuals", "correlogram"):
        assert imread(out / f"{name}.png")[..., :3].std() > 0.05


def test_the_files_hold_the_intervals_tests_and_weights(example):
    out, fit = example.out, example.fit
    usual = pd.read_csv(out / "intervals.csv", index_col="parameter")
    robust = pd.read_csv(out / "robust_intervals.csv", index_col="parameter")
    np.testing.assert_allclose(usual, fit.intervals())
    np.testing.assert_allclose(robust[["low", "high"]], fit.robust_intervals()[["low", "high"]])
    np.testing.assert_allclose(read_weights(out / "weights.csv"), fit.weights)
    assert list(read_weights(out / "weights.csv")) == list(fit.moments().index)

    tests = pd.read_csv(out / "tests.csv", index_col=["restriction", "test"])
    # The test is in logs, as the intervals are, so it lacks the covariance's allowance for skew.
    decays = ["delta", "rho"]
    errors = np.log(usual.high / usual.low)[decays].to_numpy() / (2 * NormalDist().inv_cdf(0.975))
    covariance = fit.covariance.loc[decays, decays].to_numpy()
    slope = [1, -1] * errors / np.sqrt(covariance.diagonal())
    variance = slope @ covariance @ slope
    wald = np.log(fit.params.delta / fit.params.rho) ** 2 / variance
    assert tests.loc[("one_decay", "Wald"), "statistic"] == pytest.approx(wald, 1e-6)
    assert (tests["p_value"]["one_decay"] < 1e-6).tolist() == [True] * 2
    assert (tests["p_value"]["true_strengths"] > 0.01).tolist() == [True] * 3
    assert "Anderson-Rubin" in example.printed


def test_a_restriction_that_cannot_be_tested_is_named_and_left_empty(example):
    with pytest.warns(arsw.DataNotice, match="twice has no (Wald|distance) test"):
        tests = table_of_tests(example.fit, {"twice": {"delta": "rho", "rho": "delta"}})
    assert tests["p_value"].isna().tolist() == [True] * 2


@pytest.mark.notices("stays so in every counterfactual")
def test_the_figures_show_the_exact_objective_and_residuals(example):
    fit, moments = example.fit, arsw.Moments(*read_study(EXAMPLE / "study.toml").load())
    profiles, contours, cells = landscape(fit)
    assert (len(profiles), len(contours)) == (6, 2)
    for grid in (*profiles, *contours):
        assert grid.min() == pytest.approx(fit.objective, rel=1e-9)
        shown = pd.concat([grid.iloc[:: len(grid) // 12], grid.nsmallest(7)])
        points = shown.index.to_frame().to_dict("records")
        exact = [moments.objective(fit.params.replace(**at), fit.weights) for at in points]
        gaps = np.abs(shown.to_numpy() / np.array(exact) - 1)
        if {"nu", "delta", "rho"} & set(grid.index.names):
            assert gaps.max() < 0.01  # decays are interpolated, and the figures say so
        else:
            assert gaps.max() < 1e-7
    sample = cells.groupby(["episode", "side"])["blocks"].transform("sum")
    for name, factor in (STRENGTHS | {"mean_residual": 1}).items():
        params = fit.params.replace(
            lambda_=factor * fit.params.lambda_, eta=factor * fit.params.eta
        )
        exact = np.asarray(moments(params))[: len(cells)] * sample / cells["blocks"]
        np.testing.assert_allclose(cells[name], exact, atol=1e-9)


def test_a_failed_optimiser_exits_with_3(study, monkeypatch):
    # One round cannot settle. A small max_steps fails too, but would be compiled anew.
    monkeypatch.setattr("jaxarsw.estimation.gmm.search.MAX_ROUNDS", 1)
    assert "there is no estimate" in fails(study, 3)


def test_the_command_line_changes_only_the_starts_that_it_names(study, monkeypatch):
    def stop(episodes, targets, starts, **options):
        assert [(s.nu, s.lambda_, s.eta) for s in starts] == [(0.1, 0.02, 0.3), (0.2, 0.02, 0.3)]
        assert (options["conley"], options["bounds"]["lambda"]) == (500, [0, 0.5])
        raise arsw.ConvergenceError("reached")

    monkeypatch.setattr(gmm, "estimate", stop)
    edit(study, "[start]", "[[starts]]")
    edit(study, "[bounds]", "[[starts]]\nnu = 0.2\neta = 0\n[bounds]")
    (given := study.parent / "given.toml").write_text("lambda = 0.02\neta = 0.2\n")
    assert "reached" in fails(study, 3, "--params", given, "--set", "eta=0.3")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "", ["no format", "format = 1"]),
        ("format = 1", "format = 2", ["has format 2", "format = 1"]),
        ("conley = 500", "conley = ", ["not valid TOML", "line 12"]),
        ("conley = 500", "conly = 500", ["no key 'conly'", "conley"]),
        ("conley = 500", 'conley = "500"', ["conley is '500'", "without quotes"]),
        ("conley = 500", "conley = -1", ["conley is -1", "metres"]),
        ("conley = 500", "max_steps = 0", ["max_steps is 0", "1 or more"]),
        ('"two-step"', '"optimal"', ["weighting is 'optimal'", '"identity"']),
        ('"rho"]', '"kappa"]', ["free is", "kappa", '"rho"']),
        ("threshold = 15", "conley = 0", ["[targets]", "above the first"]),
        ("0.45940386", "46", ["[targets]", "short_commute_share is 46", "between 0 and 1"]),
        ("simulated_reunited", "absent", ["[periods.reunited]", "absent.csv", "study's folder"]),
        ("simulated_before", r"data\before", ["[periods.before]", "/ between folders"]),
        ("simulated_minutes.csv", "simulated_minutes_west.csv", ["[periods.before]", "same ids"]),
        ('after = "divided"', "", ["episode 1", "Add after"]),
        ('after = "divided"', 'after = "wall"', ["episode 1", "after is 'wall'", "reunited"]),
        ('after = "divided"', 'after = "before"', ["episode 1", "one period"]),
        ('distance = "distance"', 'distance = "km"', ["episode 1", "no column km", "_file"]),
        ("cells = 8", "cells = 1", ["episode 1", "cells is 1", "2 to"]),
        ("\nnu = 0.1", "\nnu = -1", ["start 1", "nu is -1", "positive"]),
        ("eta = [0, 0.5]", "eta = 0.5", ["[bounds]", "eta is 0.5", "two numbers"]),
        ("eta = [0, 0.5]", "eta = [0.5, 0]", ["bounds of eta", "below the upper"]),
        ("eta = [0, 0.5]", "mu = [0, 1]", ["[bounds]", "no key 'mu'", "delta"]),
        ("conley = 500", 'procedure = "old"', ["procedure is 'old'", '"paper"']),
        ("conley = 500", "restrictions.eta = 0", ["[restrictions.eta]", "Head each test"]),
        ('delta = "rho"', 'delta = "kappa"', ["[restrictions.one_decay]", "another parameter"]),
        ('delta = "rho"', "delta = 0", ["[restrictions.one_decay]", "must be positive"]),
        ('delta = "rho"', 'delta = "delta"', ["[restrictions.one_decay]", "equal to itself"]),
        ('delta = "rho"', "", ["[restrictions.one_decay]", "is empty"]),
        (', "rho"]', "]", ["[restrictions.one_decay]", "rho is not free"]),
    ],
)
def test_a_bad_study_exits_with_2(study, old, new, words):
    edit(study, old, new)
    message = fails(study, 2)
    assert all(word in message for word in (str(study), *words)), message


def test_no_data_file_is_written_over(study):
    blocks = shutil.copy(study.parent / "simulated_before.csv", study.parent / "moments.csv")
    edit(study, "simulated_before.csv", "moments.csv")
    status, printed = run(study, study.parent)
    assert (status, "would be lost" in printed) == (2, True)
    assert blocks.read_bytes() == (EXAMPLE / "simulated_before.csv").read_bytes()


@pytest.mark.notices("stays so in every counterfactual")
def test_a_study_saved_on_windows_with_its_own_distance_file(study):
    (clean, _), _ = read_study(study).load()
    sample = clean.distance.iloc[:50:-1]
    sample.rename_axis("ID").rename("Wall").to_csv(study.parent / "w.csv", sep=";", decimal=",")
    edit(study, 'distance = "distance"', 'distance = "wall"\ndistance_file = "w.csv"')
    study.write_text(study.read_text(), encoding="utf-16", newline="\r\n")
    (division, reunification), _ = read_study(study).load()
    assert division.distance.to_dict() == sample.to_dict()
    assert reunification.distance.to_dict() == clean.distance.to_dict()


@pytest.mark.notices("only in leading zeros")
def test_a_block_with_no_distance_is_named_and_left_out(tmp_path):
    (path := tmp_path / "d.csv").write_text("id,distance\n3,-2.5\n1,\n2,0\n")
    with pytest.warns(arsw.DataNotice, match=r"no distance for 1 of 3 blocks \(01\)"):
        distance = read_distances([path], "distance", ["01", "02", "03", "04"])
    assert distance.to_dict() == {"03": -2.5, "02": 0}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1\nb,far", "row 3, column distance: 'far' is not a number"),
        ("a,1\nb,inf", "row 3, column distance: 'inf' is infinite"),
        ("a,1\na,2", "duplicate ids: a"),
        ("a,1\nz,2", "not among the blocks: z"),
        ("a,\nb,", "distance is empty"),
    ],
)
def test_bad_distances_are_refused(tmp_path, rows, message):
    (path := tmp_path / "d.csv").write_text(f"id,distance\n{rows}\n")
    with pytest.raises(arsw.InputError, match=f"d.csv.*{message}"):
        read_distances([path], "distance", ["a", "b"])
