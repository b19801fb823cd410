"""An answer that reflects tipping says so, and an ordinary one says nothing."""

import json
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from varied_cities import slow_residents, solved, varied_case

import jaxarsw as arsw
from jaxarsw import model_2010
from jaxarsw.numerics.kernels import multipliers

SIZE = 40
CENTRE = np.arange(SIZE) == 4
NUDGE = arsw.Shock(floor_space=np.where(np.arange(SIZE) == 0, 1.0001, 1))


def coarse_zones(size=SIZE):
    """Zones 20 minutes apart. In the centre, firms set the price and few people live."""
    at, ones = np.arange(size), np.ones(size)
    workers, residents = np.where(at == 4, 400.0, 100), np.where(at == 4, 4.0, 100)
    residents[[3, 5]] += 198
    ids = [f"z{number}" for number in at]
    return arsw.City(ones, workers, residents, ones, 20.0 * np.abs(at[:, None] - at), ids)


@pytest.fixture(scope="module")
def unstable():
    return arsw.invert(coarse_zones(), arsw.Params())


def test_a_nudge_that_tips_the_city_names_the_blocks(unstable, tmp_path):
    with pytest.warns(arsw.DataNotice, match="unstable.*tips.*block z4.*own spillovers.*Try"):
        new = arsw.counterfactual(unstable, NUDGE)
    assert new.tipped and new.tipping.unstable_before and not new.tipping.unstable_after
    np.testing.assert_array_equal(new.tipping.blocks, CENTRE)
    moved = max(new.residents[4], unstable.residents[4]) / new.population
    assert new.tipping.share == pytest.approx(moved)
    assert "TIPS" in repr(new)
    told = json.loads(json.dumps(new.summary()))["tipping"]
    assert told["tipped"] and told["blocks"] == ["z4"]
    arsw.save(new, tmp_path / "new.zip")
    assert arsw.load(tmp_path / "new.zip").summary()["tipping"] == told


@pytest.mark.notices("unstable")
def test_a_nudged_city_falls_on_the_side_that_slow_iteration_does(unstable):
    """Implicit steps alone would cross the saddle in some of these."""
    city, how = unstable.city, {"params": unstable.params, "closure": "closed", "supply": 0.0}
    nudges = [
        np.where(np.arange(SIZE) == at, by, 1) for at in (0, 3, 4, 9) for by in (0.999, 1.001)
    ]
    shocks = [arsw.Shock(floor_space=nudge, travel_time=city.travel_time) for nudge in nudges]
    cases = [SimpleNamespace(city=city, shock=shock, **how) for shock in shocks]
    ends = slow_residents(cases, [unstable] * len(cases))
    assert ends[:, 4].min() < 0.1 * unstable.residents[4] < 0.1 * ends[:, 4].max()
    found = [solved(case, unstable).residents for case in cases]
    np.testing.assert_allclose(found, ends, rtol=1e-5)


def test_an_unstable_equilibrium_is_never_returned_in_silence(unstable):
    with pytest.warns(arsw.DataNotice, match="found is unstable.*moves block z4"):
        same = arsw.counterfactual(unstable)
    assert same.steps == 0 and same.tipping.unstable_after
    with pytest.warns(arsw.DataNotice, match="found is unstable"):
        arsw.solve(unstable.fundamentals(), population=unstable.population, start=unstable)
    with pytest.warns(arsw.DataNotice, match="before the shock is an unstable"):
        arsw.counterfactual(same, arsw.Shock(travel_time=unstable.city.travel_time * 0.99))


@pytest.mark.notices("unstable|near tipping")
def test_stability_judges_the_city_before_and_after(unstable):
    report = arsw.stability(unstable, NUDGE)
    assert report.stable and report.tipped and report.summary()["tipped"]
    assert report.eigenvalue_before == pytest.approx(arsw.stability(unstable).eigenvalue)
    assert report.eigenvalue_before > 0
    assert repr(report).startswith("The city tips") and "Before the shock, unstable" in repr(report)


def test_the_flag_works_under_vmap():
    city = coarse_zones()

    def tipped(eta):
        return arsw.counterfactual(arsw.invert(city, arsw.Params(eta=eta)), NUDGE).tipped

    assert jax.vmap(tipped)(np.array([0.0, 0.1, 0.2])).tolist() == [False, False, True]


@pytest.mark.notices("unstable|near tipping")
def test_the_cheap_test_agrees_with_the_leading_eigenvalue():
    found = []
    for case in (varied_case(seed, SIZE) for seed in range(160)):
        if case.strength == "strong":
            base = arsw.invert(case.city, case.params)
            how = {"closure": case.closure, "floor_supply_elasticity": case.supply}
            report = arsw.stability(base, **how)
            assert report.equilibria[0].tipping.unstable_after == (report.eigenvalue > 0)
            found.append(report.stable)
    assert 5 < sum(found) < len(found) - 5


def test_large_shocks_alone_give_no_notice(base):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        new = arsw.counterfactual(base, arsw.Shock(*3 * [np.where(CENTRE, 0.02, 1)]))
        assert new.ratio("residents")[4] < 0.01 and not new.tipped
        for case in (varied_case(seed, SIZE) for seed in range(10)):
            case.closure = "closed"
            assert not solved(case, arsw.invert(case.city, case.params)).tipped


def test_the_2010_model_tells_too():
    base = model_2010.invert(coarse_zones(), arsw.Params(lambda_=0.3))
    with pytest.warns(arsw.DataNotice, match="unstable"):
        assert model_2010.counterfactual(base).summary()["tipping"]["unstable_after"]


@pytest.mark.notices("unstable")
def test_an_unstable_push_is_found_among_others_that_barely_fade():
    # The eigenvalues begin 0.028, -0.009 and -0.048. An early estimate settles at -0.019.
    case = varied_case(87, 48)
    base = model_2010.invert(case.city, case.params.replace(eta=0))
    new = model_2010.counterfactual(base, case.shock, floor_supply_elasticity=case.supply)
    assert new.tipping.unstable_before


def test_sketches_find_one_unstable_block_among_many(monkeypatch):
    monkeypatch.setattr(multipliers, "SMALL", 100)
    town = arsw.synthetic_city(301)
    minutes, hub = np.array(town.travel_time), int(np.argmax(town.workers))
    minutes[hub] += 20
    minutes[:, hub] += 20
    minutes[hub, hub] = 0
    residents = np.where(np.arange(301) == hub, town.workers[hub] / 200, town.residents)
    city = town.replace(
        residents=residents * town.workers.sum() / residents.sum(), travel_time=minutes
    )
    shock = arsw.Shock(travel_time=minutes * (1 - 1e-14))
    with pytest.warns(arsw.DataNotice, match="unstable"):
        found = arsw.counterfactual(arsw.invert(city, arsw.Params(eta=0.16)), shock).tipping
    assert found.unstable_before and found.unstable_after and found.blocks[hub]
    assert not arsw.counterfactual(arsw.invert(city, arsw.Params(eta=0.12)), shock).tipped


def test_a_rail_line_tips_chicago(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        city, later = (
            arsw.read_city(data / "chicago/blocks.csv", data / "chicago" / name)
            for name in ("minutes.csv", "minutes_rail.csv")
        )
        base = arsw.invert(city, arsw.Params())
    with pytest.warns(arsw.DataNotice, match="tips: spillovers empty or fill block 42"):
        new = arsw.counterfactual(base, arsw.Shock(travel_time=later.travel_time))
    assert not new.tipping.unstable_before
