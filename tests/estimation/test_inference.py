"""Weights, standard errors, tests and flags of an estimate."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from divided_city import SIX, history, jacobian_of, values, with_values
from plain_inference import Plain, overlap, root_of
from plain_moments import TRUTH
from saving import round_trip
from scipy import optimize, stats

import jaxarsw as arsw
from jaxarsw.analysis.uncertainty import checked_covariance
from jaxarsw.estimation.gmm.sample import build_sample

pytestmark = pytest.mark.notices("No standard error was given")


@pytest.fixture(scope="module")
def noisy():
    return history(0.003)


@pytest.fixture(scope="module")
def study(noisy):
    return [noisy.division], noisy.targets


@pytest.fixture(scope="module")
def fit(study):
    return arsw.estimate(*study)


@pytest.fixture(scope="module")
def moments(study):
    return arsw.Moments(*study)


@pytest.fixture(scope="module")
def places(noisy):
    return noisy.division.after.to_frame()[["x", "y"]]


@pytest.fixture(scope="module")
def squares(places):
    return (places.x // 700).astype(str) + " " + (places.y // 700).astype(str)


def plain_at(noisy, params, kernel):
    return Plain(noisy.division, noisy.targets, params, kernel)


def assert_alike(found, expected, tolerance):
    """Two covariances, in units of the standard errors."""
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.asarray(found) / scale, expected / scale, atol=tolerance)


def with_prices(noisy, log_change):
    """Dearer floor space is read as a rise in both fundamentals."""
    after = noisy.division.after
    after = after.replace(floor_price=after.floor_price * np.exp(np.asarray(log_change)))
    episode = dataclasses.replace(noisy.division, after=after)
    return [episode], dataclasses.replace(noisy.targets, city=after)


def test_the_weights_are_pooled_from_a_step_of_two_stage_least_squares(noisy, study, fit, moments):
    white = np.eye(noisy.division.after.size)
    first = plain_at(noisy, TRUTH, white).pooled_weights(0.01 * np.eye(2))
    shuffled = pd.DataFrame(first, moments.labels, moments.labels).iloc[::-1, ::-1]
    one_step = arsw.estimate(*study, weighting=shuffled)
    assert_alike(one_step.weights, first, 1e-9)
    assert "given weights" in repr(one_step)
    plain = plain_at(noisy, one_step.params, white)
    assert_alike(fit.weights, plain.pooled_weights(plain.sigma), 1e-3)


@pytest.mark.parametrize("kind", ["conley", "cluster"])
def test_covariances_and_j_are_those_of_plain_numpy(
    noisy, study, fit, moments, places, squares, kind
):
    kernel = overlap(places.to_numpy(), 500)
    if kind == "cluster":
        fit = arsw.estimate(*study, cluster=squares.iloc[::-1])
        kernel = 1.0 * (squares.to_numpy()[:, None] == squares.to_numpy())
        assert f"by {squares.nunique()} clusters" in repr(fit)
    point, gaps = values(fit.params), np.asarray(moments(fit.params))
    jacobian, plain = jacobian_of(moments, fit.params), plain_at(noisy, fit.params, kernel)
    assert_alike(fit.covariance, plain.covariance(jacobian, fit.weights, point), 1e-3)
    white = plain_at(noisy, fit.params, np.eye(len(kernel))).covariance(
        jacobian, fit.weights, point
    )
    found = [fit.white_standard_errors[name] for name in SIX]
    np.testing.assert_allclose(found, np.sqrt(np.diag(white)), rtol=1e-3)
    errors = np.sqrt(np.diag(plain.estimated + plain.known))
    np.testing.assert_allclose(fit.moments()["standard_error"], errors, rtol=1e-5)
    expected = stats.chi2.isf(plain.j_p_value(jacobian, gaps), 10)
    assert fit.j_test.statistic == pytest.approx(expected, 1e-4)


def test_the_papers_weights_covariances_and_j_are_those_of_its_section(study, moments, places):
    near = np.linalg.norm(places.to_numpy()[:, None] - places.to_numpy(), axis=2) <= 300
    order = places.index.get_indexer(build_sample(*study, False).ids)

    def spread(params, kernel=near[np.ix_(order, order)]):  # noqa: B008
        terms = np.asarray(moments.contributions(params))
        return terms.T @ kernel @ terms

    def inverse(covariance):
        scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
        return np.linalg.pinv(covariance / scale, 1e-10) / scale

    shares = np.r_[np.ones(16), study[1].short_commute_share, study[1].log_wage_variance]
    first = arsw.estimate(*study, weighting=np.diag(shares**-2), procedure="paper", conley=300)
    fit = arsw.estimate(*study, procedure="paper", conley=300)
    assert not fit.summary()["covariance_repaired"] and "paper's procedure" in repr(fit)
    assert_alike(fit.weights, inverse(spread(first.params)), 2e-3)
    jacobian, gaps = jacobian_of(moments, fit.params), np.asarray(moments(fit.params))
    response = np.linalg.solve(jacobian.T @ fit.weights @ jacobian, jacobian.T @ fit.weights)
    assert_alike(fit.covariance, response @ spread(fit.params) @ response.T, 1e-4)
    white = response @ spread(fit.params, np.eye(len(near))) @ response.T
    found = [fit.white_standard_errors[name] for name in SIX]
    np.testing.assert_allclose(found, np.sqrt(np.diag(white)), rtol=1e-4)
    root = root_of(inverse(spread(fit.params)))
    left = np.linalg.lstsq(root @ jacobian, root @ gaps, rcond=None)[1]
    assert fit.j_test.statistic == pytest.approx(left[0], 1e-3)


@pytest.mark.notices("J rejects", "residuals are correlated", "so many and so weak")
def test_j_rejects_a_false_moment(noisy, fit):
    distance = noisy.division.distance
    ring = distance.between(*distance.quantile([0.5, 0.75]))
    assert fit.j_test.p_value > 0.05
    false = arsw.estimate(*with_prices(noisy, 0.2 * ring))
    assert false.j_test.p_value < 1e-4
    assert all("J rejects" in false.flags[name] for name in ("lambda_", "delta", "eta", "rho"))
    assert not fit.flags


@pytest.mark.parametrize("params", [TRUTH, arsw.Params(nu=0.3, alpha=0.7, lambda_=-0.3, rho=5.0)])
def test_the_robust_test_is_that_of_plain_numpy_near_and_far(noisy, fit, moments, places, params):
    plain = plain_at(noisy, params, overlap(places.to_numpy(), 500))
    test = fit.robust_test(params)
    expected = plain.robust_p_value(np.asarray(moments(params)))
    assert np.log(test.p_value) == pytest.approx(np.log(expected), 1e-5)
    assert test.degrees_of_freedom == 16


def test_robust_intervals_end_where_the_test_begins_to_reject(fit):
    sets, usual = fit.robust_intervals(), fit.intervals()
    for name in SIX:
        assert any(low < getattr(TRUTH, name) < high for low, high in sets.loc[name, "pieces"])
        assert sets.low[name] < usual.low[name] < usual.high[name] < sets.high[name]
    low, high, shape, _ = sets.loc["epsilon"]
    assert shape == "bounded"
    for end in (low, high):
        assert fit.robust_test({"epsilon": end}).p_value == pytest.approx(0.05, abs=0.005)
    on_tables = fit.robust_test(dict(zip(SIX, values(TRUTH), strict=True)))
    assert on_tables.statistic == pytest.approx(fit.robust_test(TRUTH).statistic, 0.02)


@pytest.mark.notices("on a bound", "J rejects")
def test_an_empty_robust_set_is_said_to_be_so(study):
    targets = dataclasses.replace(study[1], log_wage_variance=2 * study[1].log_wage_variance)
    fit = arsw.estimate(study[0], targets, bounds={"epsilon": (4.9, 5.1)})
    sets = fit.robust_intervals()
    assert set(sets["shape"]) == {"empty"} and sets["low"].isna().all()


@pytest.mark.notices("weakly identified", "so many and so weak")
def test_a_second_minimum_is_flagged_printed_and_saved(tmp_path):
    weak = history(0.02)
    with pytest.warns(arsw.DataNotice, match="robust interval disagrees"):
        fit = arsw.estimate([weak.division], weak.targets, bounds={"rho": (0.002, 3)})
    assert "Anderson-Rubin" in repr(fit) and "Anderson-Rubin" in fit._repr_html_()
    assert r"95\%" in fit.to_latex() and " 1%" not in fit.to_latex()
    assert fit.robust_intervals()["shape"].str.contains("unbounded").any()
    loaded = round_trip(fit, tmp_path)
    assert (repr(loaded), loaded.summary()) == (repr(fit), fit.summary())
    for table in ("intervals", "robust_intervals", "correlogram"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)())
    assert loaded.wald_test({"delta": 0.2}) == fit.wald_test({"delta": 0.2})
    for method in (loaded.robust_test, loaded.distance_test):
        with pytest.raises(arsw.InputError, match="keeps no data"):
            method({"eta": 0.1})
    with pytest.warns(arsw.DataNotice, match="flagged, so the intervals"):
        checked_covariance(loaded, loaded.params)


def test_an_estimate_of_the_first_release_says_which_procedure_made_it():
    old = arsw.load(Path(__file__).parents[1] / "stored" / "estimate-1.zip")
    assert old.procedure == old.summary()["procedure"] == "paper"
    assert "paper's procedure" in repr(old)
    ratio = (old.params.eta - 0.1) / old.standard_errors["eta"]
    assert old.wald_test({"eta": 0.1}).statistic == pytest.approx(ratio**2)
    with pytest.raises(arsw.InputError, match="keeps no data"):
        old.robust_intervals()
    with pytest.warns(arsw.DataNotice, match="paper's procedure"):
        checked_covariance(old, old.params)


def test_walds_test_agrees_with_the_intervals_and_the_covariance(fit):
    for name, ends in fit.intervals(0.9).drop("kappa").iterrows():
        for end in ends:
            assert fit.wald_test({name: end}).p_value == pytest.approx(0.1, 1e-6)
    gaps, names = [fit.params.lambda_ - 0.1, fit.params.eta - 0.1], ["lambda_", "eta"]
    expected = gaps @ np.linalg.solve(fit.covariance.loc[names, names], gaps)
    test = fit.wald_test(lambda p: [p.lambda_ - p.eta, p.eta - 0.1])
    assert test == pytest.approx((expected, 2, stats.chi2.sf(expected, 2)))


def test_the_distance_test_is_the_rise_in_the_exact_objective(noisy, fit, moments, places):
    root, point, wanted = root_of(fit.weights), values(fit.params), fit.params.eta - 0.006

    def gaps(others):
        return root @ np.asarray(moments(with_values(np.insert(others, 4, wanted))))

    others = np.delete(point, 4)
    rise = 2 * optimize.least_squares(gaps, others, x_scale=others, ftol=1e-5).cost - fit.objective
    direction = np.linalg.pinv(root @ jacobian_of(moments, fit.params))[4]
    row = (direction / np.linalg.norm(direction) @ root)[None]
    plain = plain_at(noisy, fit.params, overlap(places.to_numpy(), 500))
    expected = plain.p_value(row, row[0] * rise**0.5 / np.sum(row**2))
    assert fit.distance_test({"eta": wanted}).p_value == pytest.approx(expected, 0.01)
    in_logs = fit.distance_test(lambda p: np.log(p.eta / wanted))
    assert in_logs.p_value == pytest.approx(expected, 0.01)


@pytest.mark.notices("residuals are correlated")
def test_correlated_residuals_are_flagged_and_drawn_with_a_cutoff(noisy, fit, places):
    assert not fit.flags and fit.summary()["suggested_conley"] is None
    metres = np.linalg.norm(places.to_numpy()[:, None] - places.to_numpy(), axis=2)
    draws = np.random.default_rng(0).normal(size=len(metres))
    shared = np.linalg.cholesky(np.exp(-metres / 500)) @ draws
    with pytest.warns(arsw.DataNotice, match="beyond what the cutoff of 200 m allows.*conley="):
        found = arsw.estimate(*with_prices(noisy, 0.02 * shared), conley=200)
    assert "residuals are correlated" in found.flags["eta"]
    assert 800 <= found.summary()["suggested_conley"] <= 2500
    legend = found.plot("correlogram").axes[0].get_legend()
    assert "Suggested" in legend.get_texts()[-1].get_text()


def test_an_assumed_error_of_the_targets_is_said_and_a_stated_one_is_used(study, fit):
    assert "known to 1%" in repr(fit)
    variance = study[1].log_wage_variance
    errors = {"short_commute_share": 0.002, "log_wage_variance": 0.002 * variance}
    with warnings.catch_warnings():
        warnings.simplefilter("error", arsw.DataNotice)
        stated = arsw.estimate(study[0], dataclasses.replace(study[1], standard_errors=errors))
    assert "1%" not in repr(stated)
    assert stated.standard_errors["epsilon"] == pytest.approx(0.001 * TRUTH.epsilon, 0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"cluster": c.iloc[2:]}, "no label for 2 of the sample's"),
        (lambda c: {"cluster": c.where(np.arange(len(c)) > 0, " ")}, "no label for 1 of"),
        (lambda c: {"cluster": c.reset_index(drop=True)}, "Its ids look like 0, 1"),
        (lambda c: {"cluster": pd.concat([c, c[:1]])}, "more than once"),
        (lambda c: {"cluster": c.to_numpy()}, "Series"),
        (lambda c: {"cluster": c.str.endswith("-1.0")}, "too few clusters, 2 where"),
        (lambda c: {"cluster": c, "procedure": "paper"}, "no clusters"),
        (lambda c: {"procedure": "best"}, "'corrected' or 'paper'"),
        (lambda c: {"weighting": np.eye(17)}, "18 by 18"),
        (lambda c: {"weighting": -np.eye(18)}, "positive semi-definite"),
        (lambda c: {"weighting": np.tri(18)}, "symmetric"),
        (lambda c: {"weighting": np.full((18, 18), np.nan)}, "finite"),
        (lambda c: {"weighting": pd.DataFrame(1.0, ["a"], ["a"])}, "name every moment"),
    ],
)
def test_bad_clusters_and_weights_are_named(study, squares, change, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.estimate(*study, **change(squares))


def test_clusters_that_are_the_cells_are_refused_and_few_draw_a_notice(study, places):
    with pytest.raises(arsw.InputError, match="too few clusters for its cells"):
        arsw.estimate(*study, cluster=pd.qcut(study[0][0].distance, 8))
    with pytest.warns(arsw.DataNotice, match="only 6 clusters"):
        arsw.estimate(*study, cluster=pd.qcut(np.arctan2(places.y, -places.x), 6))


@pytest.mark.notices("objective is flat", "residuals are correlated")
def test_a_parameter_whose_moments_have_no_weight_is_not_identified(study, fit):
    weighted = np.r_[np.ones(8), np.zeros(8), 1, 1]
    found = arsw.estimate(*study, weighting=fit.weights * np.outer(weighted, weighted))
    assert found.standard_errors["eta"] == np.inf and "flat" in found.flags["rho"]
    assert np.isfinite(found.standard_errors["lambda_"])
    with pytest.raises(arsw.InputError, match="do not identify eta"):
        found.wald_test({"eta": 0})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.wald_test({"alpha": 0.8}), "can be estimated"),
        (lambda fit: fit.wald_test({"delta": 0}), "a positive number"),
        (lambda fit: fit.wald_test(lambda p: [p.eta, 2 * p.eta]), "follow from the others"),
        (lambda fit: fit.distance_test(lambda p: p.alpha - 0.5), "involve the free parameters"),
        (lambda fit: fit.robust_test({"nu": 1.0}), "pass a whole Params"),
        (lambda fit: fit.robust_test([0.1]), "values by name"),
        (lambda fit: fit.robust_intervals(95), "between 0 and 1"),
    ],
)
def test_bad_hypotheses_are_refused(fit, ask, message):
    with pytest.raises(arsw.InputError, match=message):
        ask(fit)


@pytest.mark.notices("negative eigenvalue")
def test_the_papers_procedure_refuses_targets_that_it_cannot_weigh(study, squares):
    by_district = dataclasses.replace(study[1], districts=squares)
    with pytest.raises(arsw.InputError, match="no standard error for the target log_wage_variance"):
        arsw.estimate(study[0], by_district, procedure="paper")
    with pytest.warns(arsw.DataNotice, match="ignores the stated error of short_commute_share"):
        arsw.estimate(study[0], dataclasses.replace(study[1], survey_size=900), procedure="paper")


@pytest.mark.notices("weakly identified")
def test_many_weak_instruments_are_flagged():
    weak = history(0.02)
    with pytest.warns(arsw.DataNotice, match="so many and so weak"):
        fit = arsw.estimate([dataclasses.replace(weak.division, cells=25)], weak.targets)
    assert {"lambda_", "delta", "eta", "rho"} <= set(fit.flags)
