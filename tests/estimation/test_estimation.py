import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from divided_city import SIX, history, jacobian_of, values
from hypothesis import given
from hypothesis import strategies as st
from plain_model import spillovers
from plain_moments import TRUTH
from scipy import optimize, stats

import jaxarsw as arsw
from jaxarsw.estimation.conley import neighbour_pairs, spatial_covariance
from jaxarsw.estimation.gmm import search
from jaxarsw.estimation.gmm.interpolation import (
    Series,
    anchor_commuting,
    anchor_nearby,
    nodes,
    spillover_tables,
    tabulate_commuting,
)
from jaxarsw.estimation.gmm.sums import ObservedCity
from jaxarsw.numerics.kernels import multipliers
from jaxarsw.numerics.least_squares import OPTIMISERS, Box, minimise

pytestmark = pytest.mark.notices("No standard error was given")


@pytest.fixture(scope="module")
def noisy():
    return history(0.003)


@pytest.fixture(scope="module")
def fit(noisy):
    return arsw.estimate([noisy.division], noisy.targets)


@pytest.fixture(scope="module")
def moments(noisy):
    return arsw.Moments([noisy.division], noisy.targets)


@pytest.mark.parametrize(
    ("weighting", "truth"),
    [
        ("two-step", TRUTH),
        ("identity", TRUTH),
        ("two-step", TRUTH.replace(nu=0.25, epsilon=3, delta=0.6, rho=0.05)),
        ("two-step", TRUTH.replace(nu=0.03, lambda_=0.03, delta=0.04, eta=-0.05, rho=0.9)),
    ],
)
@pytest.mark.notices("hard to tell from")
def test_unchanged_fundamentals_give_the_truth(weighting, truth):
    exact = history(0.0, truth)
    fit = arsw.estimate([exact.division], exact.targets, weighting=weighting)
    np.testing.assert_allclose(values(fit.params), values(truth), rtol=1e-5)


def test_with_noise_the_truth_lies_within_the_errors(fit):
    errors = np.array([fit.standard_errors[name] for name in SIX])
    assert np.all(np.abs(values(fit.params) - values(TRUTH)) < 3 * errors)
    assert np.all(errors < 0.5 * values(TRUTH))
    test = fit.j_test
    assert test.degrees_of_freedom == 2 * 7 + 2 - 6
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 10))


def test_the_moments_are_those_of_the_inverted_fundamentals(noisy, moments):
    params, episode = arsw.Params(own_block=False), noisy.division
    before, after = (arsw.invert(city, params) for city in (episode.before, episode.after))
    cell, expected = pd.qcut(episode.distance, 8), []
    for name in ("production_fundamentals", "residential_fundamentals"):
        change = np.log(after.to_frame()[name] / before.to_frame()[name]).dropna()
        expected += list((change - change.mean()).groupby(cell, observed=True).sum() / len(change))
    flows, wage = after.commuting_flows(), after.wage[after.workers > 0]
    short = flows[episode.after.travel_time < 15].sum() / flows.sum()
    expected.append(noisy.targets.short_commute_share - short)
    expected.append(np.var(np.log(wage)) - noisy.targets.log_wage_variance)
    np.testing.assert_allclose(moments(params), expected, atol=1e-9)
    np.testing.assert_allclose(moments.contributions(params).sum(axis=0), expected, atol=1e-9)
    jobs = spillovers(episode.after.travel_time, params.delta, after.workers, after.area, False)
    np.testing.assert_allclose(
        after.productivity, after.production_fundamentals * jobs**params.lambda_
    )


def test_the_objectives_gradient_matches_finite_differences(moments):
    start = arsw.Params()
    gradient = jax.grad(moments.objective)(start)
    for name in SIX:
        up, down = (start.replace(**{name: getattr(start, name) + h}) for h in (1e-5, -1e-5))
        expected = float(moments.objective(up) - moments.objective(down)) / 2e-5
        assert float(getattr(gradient, name)) == pytest.approx(expected, 1e-5), name


def test_the_estimate_minimises_the_exact_objective(fit, moments):
    gaps, weights = np.asarray(moments(fit.params)), fit.weights
    np.testing.assert_allclose(fit.moments()["value"], gaps, atol=1e-10)
    assert fit.objective == pytest.approx(gaps @ weights @ gaps, 1e-6)
    jacobian = jacobian_of(moments, fit.params)
    step = np.linalg.solve(jacobian.T @ weights @ jacobian, jacobian.T @ weights @ gaps)
    assert np.all(np.abs(step) < 2e-3 * np.array([fit.standard_errors[name] for name in SIX]))
    slope = np.array([1, -fit.params.kappa]) / fit.params.epsilon
    kappa = np.sqrt(slope @ fit.covariance.iloc[:2, :2] @ slope)
    assert fit.standard_errors["kappa"] == pytest.approx(kappa)


@pytest.mark.parametrize("optimiser", ["jaxopt", "optax"])
def test_the_optimisers_agree(noisy, fit, optimiser):
    other = arsw.estimate([noisy.division], noisy.targets, optimiser=optimiser)
    np.testing.assert_allclose(values(other.params), values(fit.params), rtol=1e-3)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_each_optimiser_finds_a_bounded_minimum(optimiser):
    def valley(z):
        return jnp.array([10 * (z[1] - z[0] ** 2), 1 - z[0], z[2] - z[1], 0.1])

    box = Box(jnp.array([-2.0, -2.0, -2.0]), jnp.array([0.5, 2.0, 2.0]))
    found = minimise(valley, jnp.array([-1.2, 1.0, 0.0]), box, optimiser, 500)
    expected = optimize.least_squares(valley, [0, 0, 0], bounds=box, xtol=1e-14).x
    assert found.converged
    assert found.on_bound.tolist() == [True, False, False]
    np.testing.assert_allclose(found.point, expected, atol=1e-4)


def test_pooling_with_fixed_parameters_and_several_starts(noisy):
    starts = [TRUTH.replace(delta=1.0), TRUTH.replace(lambda_=-0.2, delta=0.01)]
    pooled = arsw.estimate(noisy[:2], None, starts, free=["lambda", "delta", "eta"])
    assert (pooled.params.nu, pooled.params.rho) == (TRUTH.nu, TRUTH.rho)
    assert pooled.j_test.degrees_of_freedom == 4 * 7 - 3
    for name, error in pooled.standard_errors.items():
        assert abs(getattr(pooled.params, name) - getattr(TRUTH, name)) < 3 * error


@pytest.mark.notices("residuals are correlated")
def test_an_estimate_on_a_bound_is_flagged_and_refused_until_confirmed(noisy, tmp_path):
    with pytest.warns(arsw.DataNotice, match="eta is on a bound"):
        fit = arsw.estimate([noisy.division], noisy.targets, bounds={"eta": (0, 0.05)})
    assert fit.params.eta == 0.05
    assert "on a bound" in repr(fit)
    origins = dict.fromkeys(SIX, "fitted") | dict.fromkeys(("alpha", "beta", "mu"), "borrowed")
    arsw.save(fit, tmp_path / "fit.zip")
    for params in (fit.params, arsw.load(tmp_path / "fit.zip").params):
        assert params.origins == params.confirmed().origins == origins
        with pytest.raises(arsw.InputError, match="eta is on a bound"):
            arsw.invert(noisy.division.before, params)
    assert arsw.invert(noisy.division.before, fit.params.confirmed()).params.eta == 0.05
    with pytest.raises(arsw.InputError, match="eta is on a bound"):
        arsw.estimate([noisy.division], noisy.targets, fit.params, free=["lambda_"])
    assert fit.robust_test(fit.params) == fit.robust_test(fit.params.stated())
    assert arsw.estimate([noisy.division], noisy.targets, fit.params).params.eta > 0.05


@pytest.mark.notices("objective is flat", "residuals are correlated")
def test_a_flat_objective_is_flagged(noisy):
    fit = arsw.estimate(
        [noisy.division], None, TRUTH.replace(eta=0), free=["lambda_", "delta", "rho"]
    )
    assert "flat" in fit.flags["rho"]
    assert fit.standard_errors["rho"] == np.inf
    assert np.isfinite(fit.standard_errors["delta"])


@pytest.mark.notices("objective is flat")
def test_j_counts_the_one_direction_that_two_flat_parameters_share(noisy):
    fit = arsw.estimate([], arsw.Targets(noisy.targets.city, 0.5, 0.02, threshold=500))
    assert set(fit.flags) == {"nu", "epsilon"}
    assert fit.j_test.degrees_of_freedom == 1


def test_a_failed_optimiser_or_model_gives_no_estimate(noisy, monkeypatch):
    minutes = np.array(noisy.targets.city.travel_time)
    minutes[0] = minutes[:, 0] = np.inf
    cut_off = arsw.Targets(noisy.targets.city.replace(travel_time=minutes), 0.5, 0.1, 15)
    with pytest.raises(arsw.InputError, match=f"no estimate. Block {cut_off.city.ids[0]}"):
        arsw.estimate([], cut_off)
    monkeypatch.setitem(OPTIMISERS, "idle", lambda residuals, start, *_: (start, 0))
    with pytest.raises(arsw.ConvergenceError, match="stopped short"):
        arsw.estimate([], noisy.targets, optimiser="idle")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": SIX}, r"fewer independent moments \(2\)"),
        ({"free": ["nu", "eta"]}, r"fewer independent residential moments \(0\)"),
        ({"free": ["alpha"]}, "only nu, .* can be estimated"),
        ({"bounds": {"nu": (0.2, 0.1)}}, "lower must be below"),
        ({"weighting": "best"}, "'identity' or 'two-step'"),
        ({"conley": 1e5}, "too many for Conley"),
    ],
)
def test_bad_options_are_refused(noisy, options, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.estimate([], noisy.targets, **options)


def test_degrees_are_not_taken_for_metres(noisy):
    city = noisy.targets.city
    city = city.replace(x=13.4 + city.x / 7e4, y=52.5 + city.y / 1e5)
    with pytest.raises(arsw.InputError, match="degrees"):
        arsw.estimate([], arsw.Targets(city, 0.5, 0.1))


def test_empty_cells_duplicates_and_missing_blocks_are_named_and_dropped(noisy):
    old = noisy.division
    edges = [0, 1000, 1000.001, 2000, 9000]
    distance = pd.Series(np.hypot(old.before.x, old.before.y), old.before.index)
    episodes = [
        arsw.Episode(old.before, old.after, distance, edges),
        arsw.Episode(old.after, old.before, distance, edges),
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        labels = arsw.Moments(episodes).labels
    said = "\n".join(str(warning.message) for warning in caught)
    assert "production: cell 2 is empty" in said
    assert "episode 2, residential duplicate those of episode 1" in said
    assert "in one period only" in said
    assert len(labels) == 6
    with pytest.raises(arsw.InputError, match="block nowhere, which is in neither city"):
        arsw.Moments([arsw.Episode(old.before, old.after, pd.Series({"nowhere": 1.0}))])


@given(st.integers(0, 2**32 - 1))
def test_conleys_covariance_is_the_sum_over_pairs_or_is_repaired(seed):
    random = np.random.default_rng(seed)
    places = random.uniform(0, 3000, (60, 2))
    scores = random.normal(size=(60, 4)) + seed % 2 * np.sin(
        places @ random.normal(size=(2, 4)) / 900
    )
    direct = scores.T @ (np.linalg.norm(places[:, None] - places, axis=2) <= 500) @ scores
    pairs = np.full((400, 2), 60)  # one shape for every example: pairs out of range add nothing
    found = neighbour_pairs(places, 500)
    pairs[: len(found)] = found
    covariance, repaired = jax.jit(spatial_covariance)(scores, pairs)
    assert repaired == (np.linalg.eigvalsh(direct)[0] <= 0)
    if not repaired:
        np.testing.assert_allclose(covariance, direct, atol=1e-9)


def test_a_negative_variance_is_repaired():
    places = np.column_stack([1000 + 400 * np.arange(20), np.zeros(20)])
    scores = jnp.asarray((-1.0) ** np.arange(20))[:, None]
    covariance, repaired = spatial_covariance(scores, neighbour_pairs(places, 500))
    assert repaired
    np.testing.assert_allclose(covariance, [[20.0]])


def test_an_anchor_corrects_a_tables_value_slope_and_curvature():
    series = Series.through(np.exp(nodes(-1.0, 3.0, 4)), -1.0, 3.0)
    series = series.anchored(0.6, *np.exp([0.6] * 3))
    slope = jax.grad(series.__call__)
    np.testing.assert_allclose([series(0.6), slope(0.6), jax.grad(slope)(0.6)], np.exp(0.6))
    assert np.isfinite([slope(-1.0), slope(3.0)]).all()


def test_an_anchor_keeps_to_the_earlier_ones_and_stays_close_far_away():
    def exact(at):
        return np.logaddexp(0, 3 * at), 3 / (1 + np.exp(-3 * at)), 9 / (2 + 2 * np.cosh(3 * at))

    grid = np.linspace(-6, 1, 50)
    fresh = Series.through(exact(nodes(-6.0, 1.0, 20))[0], -6.0, 1.0)
    series = fresh.anchored(-0.25, *exact(-0.25)).anchored(0.3, *exact(0.3), earlier=[-0.25])
    np.testing.assert_allclose(series(0.3), exact(0.3)[0], atol=1e-13, rtol=0)
    assert abs(series(-0.25) - exact(-0.25)[0]) < abs(fresh(-0.25) - exact(-0.25)[0]) / 100
    old, new = (max(abs(each(at) - exact(at)[0]) for at in grid) for each in (fresh, series))
    assert new < 10 * old


def test_a_large_citys_tables_of_spillovers_survive_underflow_in_32_bits(city, monkeypatch):
    monkeypatch.setattr(ObservedCity, "is_large", True)
    minutes, rows = np.asarray(city.travel_time) + 40, np.arange(3, 30, 2)
    period = ObservedCity.of(city.replace(travel_time=minutes), False)
    jobs, _ = spillover_tables(period, rows, [(-3.0, 1.0)] * 2, 1)()

    def exact(at):
        return np.log(spillovers(minutes, np.exp(at), city.workers, city.area, False))[rows]

    for node in nodes(-3.0, 1.0, len(jobs.coefficients)):
        np.testing.assert_allclose(jobs(node)[rows], exact(node), atol=2e-5)
    jobs = anchor_nearby(period, rows, period.densities()[0], jobs, [0.3])
    for at in (0.3, 0.3001):
        np.testing.assert_allclose(jobs(at)[rows], exact(at), atol=1e-11, rtol=0)


@pytest.mark.parametrize(("count", "error"), [(10, 1e-5), (3, 2e-4)])
def test_an_anchor_of_wages_meets_plain_scaling_and_its_complex_step(noisy, count, error):
    city, log_nu, step = noisy.targets.city, np.log(0.13), 1e-20
    workers, residents, minutes = map(np.asarray, (city.workers, city.residents, city.travel_time))
    kernel = np.exp(-np.exp(log_nu + step * 1j) * minutes[:, workers > 0])
    omega = np.ones(kernel.shape[1])
    for _ in range(3000):
        omega = workers[workers > 0] / (residents / (kernel @ omega) @ kernel)
    exact = np.log(omega) - np.log(omega).mean()

    period = ObservedCity.of(city, False)
    series = tabulate_commuting(period, np.log(0.05), np.log(0.2), count)()
    series = anchor_commuting(period, series, log_nu)
    low, value, high = (series(log_nu + h).log_omega[workers > 0] for h in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(value, exact.real, atol=1e-8, rtol=0)
    np.testing.assert_allclose((high - low) / 2e-5, exact.imag / step, atol=error, rtol=0)


def test_a_large_city_gives_the_truth_or_no_estimate(monkeypatch):
    targets = history(0.0).targets
    monkeypatch.setattr(multipliers, "SMALL", 10)
    fit = arsw.estimate([], targets)
    np.testing.assert_allclose(values(fit.params)[:2], values(TRUTH)[:2], rtol=1e-6)
    minutes = np.array(targets.city.travel_time)
    minutes[0] = minutes[:, 0] = np.inf
    monkeypatch.setattr(search, "invert", lambda *_: None)  # whose own error is tested above
    with pytest.raises(arsw.ConvergenceError, match="the model has no solution"):
        arsw.estimate([], arsw.Targets(targets.city.replace(travel_time=minutes), 0.5, 0.1, 15))


def test_tables(fit):
    row = f"{fit.params.eta:.4f}", f"({fit.standard_errors['eta']:.4f})"
    assert all(figure in repr(fit) and figure in fit.to_latex() for figure in row)
    assert fit.decay_table().loc[10, "residential"] == pytest.approx(np.exp(-10 * fit.params.rho))
