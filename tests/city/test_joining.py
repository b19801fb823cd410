"""Cities joined from the fundamentals of several periods."""

import dataclasses
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import plain_model
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw.estimation.montecarlo.history import observed

pytestmark = pytest.mark.notices("normalised by its own means", "workers are rescaled")
close = np.testing.assert_allclose


@pytest.fixture(scope="module")
def years():
    """A city is divided and then reunited, with a less productive East and fewer people."""
    city = arsw.synthetic_city(40, seed=2)
    base, west = arsw.invert(city), np.asarray(city.x) < 0
    stayers = 0.8 * base.residents[west].sum()
    divided = arsw.counterfactual(base, arsw.Shock(1.0 * west, 1.0 * west), population=stayers)
    truth = arsw.counterfactual(base, arsw.Shock(np.where(west, 1, 0.9)), population=4000)
    return SimpleNamespace(
        west=west,
        truth=truth,
        divided=observed(divided, city.travel_time, west),
        reunited=observed(truth, city.travel_time),
    )


def reunite(years, divided=None, reunited=None, params=None, **options):
    cities = (divided or years.divided, reunited or years.reunited)
    early, late = (arsw.invert(city, params) for city in cities)
    whole, options = (
        years.reunited,
        options if "utility" in options else {"population": 4000} | options,
    )
    return arsw.join_cities([early, (late, ~years.west)], whole.travel_time, whole.ids, **options)


def in_units(city, money=1.0, land=1.0, people=1.0):
    counts = {name: people * getattr(city, name) for name in ("workers", "residents")}
    return city.replace(floor_price=money * city.floor_price, area=land * city.area, **counts)


UNIT = st.floats(-12, 12).map(np.exp)


@pytest.mark.parametrize("rule", ["paper", "shared"])
@settings(max_examples=5)
@given(money=st.tuples(UNIT, UNIT), land=st.tuples(UNIT, UNIT), people=UNIT)
def test_no_unit_of_either_year_matters(years, rule, money, land, people):
    plain = reunite(years, normalise=rule)
    divided = in_units(years.divided, money[0], land[0])
    reunited = in_units(years.reunited, money[1], land[1], people if rule == "shared" else 1)
    other = reunite(years, divided, reunited, normalise=rule)
    close(other.residents, plain.residents, rtol=1e-7)
    close(other.workers, plain.workers, rtol=1e-7)
    close(other.floor_price, money[0] * plain.floor_price, rtol=1e-7)


@pytest.mark.parametrize("rule", ["paper", "shared"])
def test_a_citys_own_parts_give_the_city_back(city, base, rule):
    ids, third = np.array(city.ids), np.arange(40) % 3
    marks = arsw.invert(in_units(city, 1.96, 1e6))
    by_id = pd.Series(third == 2, ids).iloc[::-1]
    periods = [(base, third == 0), (marks, ids[third == 1]), (marks, by_id)]
    order = np.random.default_rng(0).permutation(40)
    minutes = np.asarray(city.travel_time)[np.ix_(order, order)]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Each period|No inhabited")
        joined = arsw.join_cities(
            periods, minutes, ids[order], population=base.population, normalise=rule
        )
    in_use = base.to_frame().query("floor_space > 0")
    pd.testing.assert_frame_equal(joined.to_frame().loc[in_use.index], in_use, rtol=1e-7)
    close(joined.utility, base.utility)


def plain_year(city, p):
    """Supplement A.3.1, with the normalisations of A.3.1.5."""

    def unit_mean(values):
        return values / np.exp(np.log(values[values > 0]).mean())

    frame, minutes = city.to_frame(), np.asarray(city.travel_time)
    price, jobs, homes, area = frame[["floor_price", "workers", "residents", "area"]].to_numpy().T
    price, kernel, omega = unit_mean(price), np.exp(-p.nu * minutes), 1.0 * (jobs > 0)
    for _ in range(2000):
        omega = jobs / (kernel.T @ (homes / (kernel @ omega)))
    wage = unit_mean(omega ** (1 / p.epsilon))
    omega = wage**p.epsilon
    A = (wage / p.alpha) ** p.alpha * (price / (1 - p.alpha)) ** (1 - p.alpha)
    B = unit_mean((homes / (kernel @ omega)) ** (1 / p.epsilon) * price ** (1 - p.beta))
    income = kernel @ (omega * wage) / (kernel @ omega)
    space = ((1 - p.alpha) / p.alpha * wage * jobs + (1 - p.beta) * income * homes) / price
    a = A / plain_model.spillovers(minutes, p.delta, jobs, area, True) ** p.lambda_
    b = B / plain_model.spillovers(minutes, p.rho, homes, area, True) ** p.eta
    return np.array([price, A, B, a, b, space])


def test_the_papers_rule_against_plain_numpy(years):
    p, whole = arsw.Params(), years.reunited
    spliced = plain_year(whole, p)
    spliced[:, years.west] = plain_year(years.divided, p)
    state, (a, b, space) = spliced[:3], spliced[3:]
    minutes, area = np.asarray(whole.travel_time), np.asarray(whole.area)
    for _ in range(3000):
        plain = plain_model.outcomes(*state, 4000, minutes, p)
        jobs = plain_model.spillovers(minutes, p.delta, plain.workers, area, True)
        homes = plain_model.spillovers(minutes, p.rho, plain.residents, area, True)
        implied = np.array([plain.spending / space, a * jobs**p.lambda_, b * homes**p.eta])
        state = state**0.75 * implied**0.25
    joined = reunite(years, in_units(years.divided, 1.96))
    close(joined.residents, plain.residents, rtol=1e-7)
    close(joined.workers, plain.workers, rtol=1e-7)
    unit = 1.96 * np.exp(np.log(np.asarray(years.divided.floor_price)).mean())
    close(joined.floor_price, unit * state[0], rtol=1e-7)


def test_shared_blocks_recover_a_known_history_and_the_papers_rule_says_its_gap(years):
    close(reunite(years, normalise="shared").residents, years.truth.residents, rtol=1e-7)
    with pytest.warns(arsw.DataNotice, match='differ on average.*normalise="shared"'):
        by_paper = reunite(years)
    assert (
        abs(by_paper.residents[years.west].sum() / years.truth.residents[years.west].sum() - 1)
        > 0.01
    )


def test_an_open_city_has_the_utility_of_the_first_period(years):
    closed = reunite(years)
    close(reunite(years, utility=closed.utility).residents, closed.residents, rtol=1e-7)


def test_the_result_is_a_baseline_like_any_other(years, tmp_path):
    joined = reunite(years)
    shock = arsw.Shock(np.where(years.west, 1.02, 1))
    joined.save(tmp_path / "joined.zip")
    joined.export(tmp_path / "joined.csv")
    close(pd.read_csv(tmp_path / "joined.csv").workers, joined.workers)
    for closure in ("closed", "open"):
        expected = arsw.counterfactual(arsw.invert(joined.city), shock, closure)
        for base in (joined, arsw.load(tmp_path / "joined.zip")):
            new = arsw.counterfactual(base, shock, closure)
            close(new.ratio("floor_price"), expected.ratio("floor_price"), rtol=1e-7)


@pytest.mark.slow
def test_observed_wages_wedges_and_local_goods_are_joined(tmp_path):
    city, random = arsw.synthetic_city(40), np.random.default_rng(0)
    city = city.replace(
        workers=(city.workers + city.residents) / 2, wedge=random.uniform(1, 1.3, 40)
    )
    wages, p = random.lognormal(10, 0.1, 40), arsw.Params(nontraded_home=0.05, nontraded_work=0.1)
    base, other = arsw.invert(city, p, wages), arsw.invert(in_units(city, 3, 7), p, wages / 40)
    for rule in ("paper", "shared"):
        halves = [(base, city.x < 0), (other, city.x >= 0)]
        joined = arsw.join_cities(
            halves, city.travel_time, city.ids, population=base.population, normalise=rule
        )
        joined.save(tmp_path / "joined.zip")
        again = arsw.load(tmp_path / "joined.zip")
        pd.testing.assert_frame_equal(again.to_frame(), base.to_frame(), rtol=1e-7)


def test_periods_without_shared_blocks(years):
    whole = years.reunited
    sides = [observed(years.truth, whole.travel_time, side) for side in (years.west, ~years.west)]
    periods = [arsw.invert(side) for side in sides]
    with pytest.warns(arsw.DataNotice, match="nothing ties their levels"):
        joined = arsw.join_cities(periods, whole.travel_time, whole.ids, population=4000)
    plain_model.assert_equilibrium(joined, whole.travel_time)
    with pytest.raises(arsw.InputError, match="both in period 2 and in an earlier one"):
        arsw.join_cities(periods, whole.travel_time, whole.ids, population=1, normalise="shared")


def test_what_cannot_be_joined_is_refused(years):
    whole, east = years.reunited, ~years.west
    early, late = arsw.invert(years.divided), arsw.invert(whole)
    ids, minutes = np.array(whole.ids), whole.travel_time

    def changed(**fields):
        return [early, (dataclasses.replace(late, **fields), east)]

    for periods, words in [
        ([early], "two or more"),
        ([early, whole], "period 2 is of type City"),
        ([early, late], f"Block {ids[years.west][0]}.* more than one period"),
        ([early, (late, ids[east][1:])], f"No period brings block {ids[east][0]}"),
        ([early, (late, ["b01"])], "no block b01 in period 2. 'b01' is nearly 'B01'"),
        ([early, (late, east[1:])], "one value for each"),
        (changed(params=arsw.Params(nu=0.07)), "nu is 0.0987 and 0.07"),
        (changed(params=arsw.Params(nontraded_work=0.1)), "nontraded_work is None and 0.1"),
        (changed(workplace_amenity=late.wedge), "observed wages"),
        (changed(pair_factors=()), "without flows"),
        (changed(variants=()), "added variants"),
        (changed(ids=None), "no ids"),
        (changed(assumed=("floor_price",)), "no floor prices"),
        (changed(area=late.area**-3), "another area"),
        (changed(residents=late.residents / 1000), "Count people in one unit"),
    ]:
        with pytest.raises(arsw.InputError, match=words):
            arsw.join_cities(periods, minutes, ids, population=4000)
    periods = changed()
    with pytest.raises(arsw.InputError, match="not among ids"):
        arsw.join_cities(periods, minutes[1:, 1:], ids[1:], population=4000)
    with pytest.raises(arsw.InputError, match="another order"):
        arsw.join_cities(periods, pd.DataFrame(minutes, ids, ids), ids[::-1], population=4000)
    with pytest.raises(arsw.InputError, match="either population"):
        arsw.join_cities(periods, minutes, ids)
