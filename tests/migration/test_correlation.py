"""Rho, from individual workers who draw a productivity in every region."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from worker_draws import log_draws

import jaxarsw as arsw
from jaxarsw import migration
from jaxarsw.io.migration import read_wages


def survey(seed, rho, chosen, workers=10_000, regions=6, cost=0.5):
    """Workers go where they do best, or else anywhere."""
    rng, parts = np.random.default_rng(seed), []
    for skill, shape in (("low", 2.5), ("high", 4.0)):
        wage = rng.normal(0, 0.1, regions) + log_draws(
            rng, (workers, regions), shape / (1 - rho), rho
        )
        costs = cost * (1 - rho) * rng.uniform(0.5, 1.5, (regions, regions)) * (1 - np.eye(regions))
        origin, anywhere = rng.integers(regions, size=(2, workers))
        place, who = (
            (wage - costs[origin]).argmax(axis=1) if chosen else anywhere,
            np.arange(workers),
        )
        part = pd.DataFrame({"skill": skill, "origin": origin, "destination": place})
        part["wage"], part["origin_wage"] = 3 * np.exp(wage[who, place]), np.exp(wage[who, origin])
        if chosen:
            part["stay_share"] = pd.Series(origin == place).groupby(origin).transform("mean")
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def test_the_draws_have_fans_distribution():
    draws = np.exp(log_draws(np.random.default_rng(0), (100_000, 2), 4.0, 0.36))
    expected = np.exp(-((1.1**-4 + 1.5**-4) ** 0.64))
    assert (draws < [1.1, 1.5]).all(axis=1).mean() == pytest.approx(expected, abs=0.005)


@pytest.mark.notices("estimated below 0")
@settings(max_examples=10)
@given(st.just(0.0) | st.floats(1e-3, 0.9), st.booleans(), st.floats(0, 1), st.integers(0, 1000))
def test_any_rho_is_recovered(rho, chosen, cost, seed):
    found = migration.correlation(survey(seed, rho, chosen, cost=cost), random_moves=not chosen)
    assert list(found.index) == ["low", "high", "both"]
    assert np.all(abs(found["rho"] - rho) < 4 * found["standard_error"])
    assert found.at["both", "standard_error"] < 0.025
    if not chosen:
        assert found.at["both", "explained"] == pytest.approx(1 - (1 - rho) ** 2, abs=0.04)


@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.notices("left out of the estimate")
def test_standard_errors_hold_when_few_make_each_move(chosen):
    tables = (survey(seed, 0.36, chosen, 1000, 20) for seed in range(60))
    found = pd.DataFrame(
        [migration.correlation(table, random_moves=not chosen).loc["both"] for table in tables]
    )
    scores = (found["rho"] - 0.36) / found["standard_error"]
    assert abs(scores.mean()) < 0.4 and 0.75 < scores.std() < 1.3


def test_ignoring_the_choice_overstates_rho_and_must_be_asked_for():
    wages = survey(0, 0.36, True).drop(columns="stay_share")
    with pytest.raises(arsw.InputError, match=r"no column stay_share.*random_moves=True"):
        migration.correlation(wages)
    found = migration.correlation(wages, random_moves=True)
    assert found.at["both", "rho"] > 0.45


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda t: t.drop(columns="origin_wage"), "needs a column origin_wage"),
        (lambda t: t.assign(origin_wage=2 * t.wage), "same change in their wage"),
        (lambda t: t.assign(origin_wage=np.nan), "Only 0 migrants"),
        (lambda t: t.assign(destination=t.origin), "Only 0 migrants"),
        (lambda t: t.assign(origin_wage="n/a"), "origin_wage must be a positive"),
        (lambda t: t.assign(stay_share=80), "stay_share must be from 0 to 1"),
    ],
)
@pytest.mark.notices("left out of the estimate")
def test_what_cannot_give_rho_is_named(damage, message):
    with pytest.raises(arsw.InputError, match=message):
        migration.correlation(damage(survey(0, 0.36, True, 300)))


def test_a_file_names_the_cell():
    with pytest.raises(arsw.InputError, match="column stay_share: '80' must be a share"):
        read_wages(survey(0, 0.36, True, 300).assign(stay_share=80))
