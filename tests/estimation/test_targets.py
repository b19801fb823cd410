"""Targets by district and by band of time, their sampling errors, and further moments."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from plain_moments import TRUTH, changes, district_wages, inverted, with_line
from scipy import stats

import jaxarsw as arsw
from jaxarsw.estimation.gmm.sample import build_sample
from jaxarsw.estimation.montecarlo.study_simulation import surveyed

ENDS = [8, 15, 25, np.inf]
OTHER = TRUTH.replace(nu=0.1, epsilon=8, lambda_=0.02)


@pytest.fixture(scope="module")
def town():
    return arsw.synthetic_city(120)


@pytest.fixture(scope="module")
def districts(town):
    ring = pd.qcut(np.hypot(town.x, town.y), 3, labels=False)
    return pd.Series(ring + 3 * (np.asarray(town.x) > 0), town.index)


def bands(city, params):
    flows = inverted(city, params).flows
    counts = np.histogram(np.asarray(city.travel_time), [0, *ENDS], weights=flows)[0]
    return pd.Series(counts, ENDS)


@pytest.fixture(scope="module")
def targets(town, districts):
    wages = 30_000 * district_wages(town, districts, TRUTH)
    return arsw.Targets(
        town, commute_bands=bands(town, TRUTH), districts=districts, district_wages=wages
    )


def covariances(targets):
    return [group.covariance for group in build_sample([], targets, False).conditions.groups]


def test_bands_and_district_wages_are_those_of_the_matrix_of_commuters(town, districts, targets):
    shares = (bands(town, TRUTH) - bands(town, OTHER)) / float(town.workers.sum())
    logs = np.log(district_wages(town, districts, OTHER) / district_wages(town, districts, TRUTH))
    expected, moments = [*shares.iloc[:-1], *(logs - logs.mean())], arsw.Moments([], targets)
    assert moments.labels[2:4] == ("commutes of 15 to 25 minutes", "wage in 0")
    np.testing.assert_allclose(moments(OTHER), expected, atol=1e-9)
    np.testing.assert_allclose(moments.contributions(OTHER).sum(axis=0), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.notices("No standard error was given")
def test_a_variance_between_districts_gives_epsilon(town, districts):
    truth = arsw.Params(epsilon=6.69)
    variance = np.log(district_wages(town, districts, truth)).var(ddof=0)
    by_block, by_district = (
        arsw.estimate([], arsw.Targets(town, None, variance, districts=given), conley=0)
        for given in (None, districts)
    )
    assert by_district.params.epsilon == pytest.approx(6.69, rel=1e-6)
    assert by_block.params.epsilon > 7.5


@pytest.mark.slow
@pytest.mark.notices("No standard error was given")
def test_bands_and_district_wages_give_nu_and_epsilon(targets):
    fit = arsw.estimate([], surveyed(targets, OTHER, None), conley=0)
    assert (fit.params.nu, fit.params.epsilon) == pytest.approx((OTHER.nu, OTHER.epsilon), 1e-5)
    assert fit.j_test.degrees_of_freedom == 3 + 5 - 2


def test_sampling_errors_are_those_of_simulated_surveys(targets):
    errors = pd.Series([0.01, 0.02, 0.03, 0.01, 0.05, 0.02])
    stated = {"district_wages": errors.iloc[::-1]}
    found = covariances(dataclasses.replace(targets, survey_size=500, standard_errors=stated))
    random = np.random.default_rng(0)
    shares = random.multinomial(500, targets.commute_bands, 200_000)[:, :-1] / 500
    logs = random.normal(0, errors, (200_000, 6))
    for ours, draws in zip(found, (shares, logs - logs.mean(axis=1)[:, None]), strict=True):
        np.testing.assert_allclose(ours, np.cov(draws.T), atol=0.01 * ours.max())


def test_a_stated_error_is_kept_and_an_unstated_one_is_a_hundredth(town):
    targets = arsw.Targets(town, 0.6, 0.02, standard_errors={"short_commute_share": 0.004})
    np.testing.assert_allclose(np.sqrt(covariances(targets)).ravel(), [0.004, 0.0002])


def test_shares_percentages_and_an_unnamed_last_band_agree(town):
    for given in ({15: 0.3, 30: 0.5}, {"15": 30, "30": 50, "inf": 20}):
        found = arsw.Targets(town, commute_bands=given).commute_bands
        assert found.to_dict() == pytest.approx({15: 0.3, 30: 0.5, np.inf: 0.2})


def test_blocks_and_districts_without_wages_are_named(targets):
    first = targets.city.index[np.asarray(targets.city.workers) > 0][0]
    districts = targets.districts.astype(float).drop(first)
    fewer = dataclasses.replace(targets, districts=districts, district_wages={1: 2.0, 4: 3.0})
    with pytest.warns(arsw.DataNotice) as caught:
        labels = arsw.Moments([], fewer).labels
    assert labels[-2:] == ("wage in 1", "wage in 4")
    assert f"Block {first} has no district" in str(caught[0].message)
    assert "is not in district_wages" in str(caught[1].message)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"commute_bands": {30: 0.5, 15: 0.2}}, "minutes that increase"),
        ({"commute_bands": {"0-15": 0.5}}, "minutes that increase"),
        ({"commute_bands": {15: 30, 30: 50}}, "add up to 80.*end it at inf"),
        ({"commute_bands": {15: 0.3, 30: 0}}, "is 0.0 for 30, but must be a positive"),
        ({"short_commute_share": 0.5}, "same data twice"),
        ({"districts": None}, "district_wages needs districts"),
        ({"district_wages": None}, "districts is of no use"),
        ({"districts": {"nowhere": 1}}, "names no block with workers"),
        ({"district_wages": {0: 1.0, "Mitte": 2.0}}, "names Mitte, but no block"),
        ({"district_wages": {0: 1.0}}, "need two districts"),
        ({"district_wages": {0: 1.0, 1: np.nan}}, "is nan for 1"),
        ({"survey_size": 0}, "survey_size is 0"),
        ({"survey_size": 9, "standard_errors": {"commute_bands": 0.1}}, "not both"),
        ({"standard_errors": {"wages": 0.1}}, "names wages, but the targets are"),
        ({"standard_errors": {"district_wages": 0}}, "must be positive"),
        ({"standard_errors": {"district_wages": {0: 0.1}}}, "has none for 1"),
        ({"standard_errors": {"commute_bands": [0.1, 0.1]}}, "has 2 numbers, but needs 1 or 3"),
        ({"moments": {"own": lambda city, params: 0.0}}, "own needs its sampling error"),
        ({"moments": len}, "functions by name"),
    ],
)
@pytest.mark.notices("is not in district_wages")
def test_bad_targets_are_refused(targets, changed, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.Moments([], dataclasses.replace(targets, **changed))


@pytest.fixture(scope="module")
def later(town):
    return with_line(town, np.exp(np.random.default_rng(0).normal(0, 0.005, 120)))


def by_hand(instrument):
    """An instrument's moments on both sides, as a user would write them."""

    def side(occupied, change, values):
        return occupied * (values - values @ occupied / occupied.sum()) * change

    def moments(old, new, params):
        values = instrument[old.ids].to_numpy()
        production = new.log_production_fundamentals - old.log_production_fundamentals
        residential = new.log_residential_fundamentals - old.log_residential_fundamentals
        jobs, homes = old.workers * new.workers > 0, old.residents * new.residents > 0
        return jnp.column_stack([side(jobs, production, values), side(homes, residential, values)])

    return {"own": moments}


def test_further_moments_see_the_inverted_cities(town, later):
    line = pd.Series(np.abs(town.y), town.index)
    episode = arsw.Episode(town, later, moments=by_hand(line))
    top = {"top": lambda city, params: city.log_wage.max() - 0.3}
    moments = arsw.Moments([episode], arsw.Targets(town, moments=top, standard_errors={"top": 1}))
    both, wage = changes(town, later, OTHER).values(), np.log(inverted(town, OTHER).wage)
    expected = [((change - change.mean()) * line).sum() / 120 for change in both]
    assert moments.labels == ("episode 1, own 1", "episode 1, own 2", "top")
    np.testing.assert_allclose(moments(OTHER), [*expected, wage.max() - wage.mean() - 0.3], 1e-7)


@pytest.mark.slow
def test_further_moments_give_the_same_estimate_as_instruments_and_whites_errors(town, later):
    near, free = pd.Series(np.exp(-np.abs(town.y) / 700), town.index), ["lambda_", "eta"]
    built_in, own = (
        arsw.estimate([arsw.Episode(town, later, **how)], start=TRUTH, free=free, conley=0)
        for how in ({"instruments": near}, {"moments": by_hand(near)})
    )
    residuals = changes(town, later, own.params)
    moved = changes(town, later, own.params.replace(lambda_=0, eta=0))
    for name, (side, change) in zip(free, residuals.items(), strict=True):
        value, centred = getattr(own.params, name), near[change.index] - near[change.index].mean()
        assert value == pytest.approx(getattr(built_in.params, name), 1e-6)
        spread = np.linalg.norm(centred * (change - change.mean()))
        white = spread / abs(centred @ (moved[side] - change) / value)
        small_sample = np.sqrt(120 / 119) * stats.t.ppf(0.975, 119) / stats.norm.ppf(0.975)
        assert own.standard_errors[name] == pytest.approx(white * small_sample, 1e-4)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda before, after, p: after.log_wage.mean(), r"shape \(\), but must return a number"),
        (lambda before, after, p: np.exp(after.log_wage), "JAX cannot trace the moment own"),
        (lambda before, after, p: after.log_wage[after.workers > 0], "JAX cannot trace"),
        (lambda before, after, p: after.log_wage * jnp.nan, "own is not finite"),
    ],
)
def test_a_bad_function_is_named(town, later, function, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.Moments([arsw.Episode(town, later, moments={"own": function})])
