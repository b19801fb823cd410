"""Sums by district against the whole matrix of flows, and the recovery of a known epsilon."""

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.analysis.experiments.one_period import gravity_aggregation
from jaxarsw.analysis.experiments.setting import Setting

DISTRICT = np.arange(40) % 5


def test_district_sums_match_the_matrix_of_flows(city, base):
    by_id = pd.Series(DISTRICT, city.index).iloc[::-1]
    check = arsw.district_gravity(city, by_id, nu=base.params.nu)
    flows, minutes = np.asarray(base.commuting_flows()), np.asarray(city.travel_time)
    assert len(check.pairs) == 25
    for row in check.pairs.itertuples():
        used = np.outer(int(row.from_id) == DISTRICT, int(row.to_id) == DISTRICT) & (flows > 0)
        expected = (
            flows[used].sum(),
            minutes[used].mean(),
            np.average(minutes[used], weights=flows[used]),
        )
        assert (row.commuters, row.travel_time, row.commuter_time) == pytest.approx(expected)


def test_aggregation_is_harmless_when_times_depend_on_districts_alone(city):
    between = np.random.default_rng(0).uniform(5, 40, (5, 5))
    coarse = city.replace(travel_time=between[np.ix_(DISTRICT, DISTRICT)])
    table = gravity_aggregation(Setting(coarse, district=DISTRICT)).table
    assert list(table["nu"]) == pytest.approx([0.07] * 4)


@pytest.mark.parametrize("epsilon", [1.5, 6.83, 25.0])
def test_a_known_epsilon_is_recovered(city, epsilon):
    # Jobs follow from drawn wages by the choice probabilities, with no inversion.
    wage = np.exp(np.random.default_rng(1).normal(0.3 * DISTRICT, 0.5) / epsilon)
    pull = (
        wage**epsilon * np.exp(-0.07 * np.asarray(city.travel_time)) * np.asarray(city.workers > 0)
    )
    workers = np.asarray(city.residents) @ (pull / pull.sum(axis=1, keepdims=True))
    wages = 3000 * pd.Series(np.bincount(DISTRICT, wage * workers) / np.bincount(DISTRICT, workers))
    for observed in (
        {"wages": wages},
        {"wages": wages[[4, 0, 2]]},
        {"log_wage_variance": np.log(wages).var(ddof=0)},
    ):
        found = arsw.epsilon_from_wages(
            city.replace(workers=workers), DISTRICT, nu=0.07, **observed
        )
        assert found == pytest.approx(epsilon, rel=1e-7)


@pytest.mark.notices("Nobody can commute between")
def test_wages_that_identify_nothing_are_refused(city):
    side = DISTRICT < 2
    islands = city.replace(travel_time=np.where(side[:, None] == side, city.travel_time, np.inf))
    for place, district, observed, message in [
        (city, DISTRICT, {"log_wage_variance": 500.0}, "No epsilon"),
        (city, DISTRICT, {}, "either"),
        (city, DISTRICT, {"wages": {0: 1.0, 9: 2.0}}, "9 has no jobs"),
        (city, DISTRICT, {"wages": {0: 1.0, 1: 0.0}}, "positive wage"),
        (city, DISTRICT * 0, {"log_wage_variance": 0.01}, "two districts"),
        (city, pd.Series(DISTRICT), {"log_wage_variance": 0.01}, "no district"),
        (islands, DISTRICT, {"log_wage_variance": 0.01}, "cannot be compared"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            arsw.epsilon_from_wages(place, district, nu=0.07, **observed)
