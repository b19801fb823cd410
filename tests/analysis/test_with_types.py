"""Analyses of a city with types, charges, a tax and a budget, against a plain solver's flows."""

import numpy as np
import pandas as pd
import plain_types
import pytest

import jaxarsw as arsw
from jaxarsw.city.data import altered

pytestmark = pytest.mark.notices("flows are thin")
SUPPLY = {"floor_supply_elasticity": 0.5}


def stacked(types, name):
    return np.array([each[name] for each in types.values()])


def mean_minutes(flows, minutes):
    return (flows * np.where(np.isinf(minutes), 0, minutes)).sum() / flows.sum()


def at_fixed_commuters(city, types, minutes, added, toll, **_):
    """Each type's ratio of utility, and its pay."""
    flows, wages, old = stacked(types, "flows"), stacked(types, "wages"), np.array(city.travel_time)
    slower = np.subtract(minutes, old, out=np.zeros(old.shape), where=np.isfinite(old)) + added
    kappa = (stacked(types, "nu") / stacked(types, "epsilon"))[:, None, None]
    by_pair = np.exp(-kappa * slower) * (1 - toll / wages[:, None])
    ratios = (flows * by_pair).sum(axis=(1, 2)) / flows.sum(axis=(1, 2))
    return ratios, np.einsum("gij,gj->g", flows, wages)


def test_a_decomposition_has_each_types_parts(city, types, typed, policy):
    parts = arsw.decompose(typed, policy(), "closed", **SUPPLY)
    plain, alone = (
        plain_types.solve(city, types, params, **policy.plain)
        for params in (typed.params, typed.params.replace(lambda_=0.0, eta=0.0))
    )
    fixed, pay = at_fixed_commuters(city, types, **policy.plain)
    steps = np.diff(np.log([[1, 1], fixed, alone.utility, plain.utility]), axis=0)
    found = parts.to_frame()["closed"]
    for name, expected in zip(types, steps.T, strict=True):
        np.testing.assert_allclose(found[f"utility_{name}"][:3], expected, atol=1e-8)
    np.testing.assert_allclose(found["utility"][:3], steps @ pay / pay.sum(), atol=1e-8)
    before = mean_minutes(stacked(types, "flows"), city.travel_time)
    expected = plain.rents[1] / plain.rents[0], mean_minutes(plain.flows, policy.plain["minutes"])
    totals = [parts.change(name) for name in ("land_value", "mean_commute")]
    np.testing.assert_allclose(np.exp(totals) * np.array([1, before]), expected, rtol=1e-7)
    assert "Utility of low" in [axes.get_title() for axes in parts.plot().axes]


def test_scenarios_show_each_type_and_the_dividend(typed, policy):
    plans = {"dear": policy(cost=4e6), "cheap": policy(), "absurd": policy(toll=1e6)}
    with pytest.warns(arsw.DataNotice, match="absurd"):
        ranking = arsw.scenarios(typed, plans, **SUPPLY)
    new, best = arsw.counterfactual(typed, policy(), **SUPPLY), ranking.to_frame().iloc[0]
    assert best["utility_low_ratio"] == float(new.ratio("utility_low"))
    assert best["dividend"] == float(new.dividend) and f"{new.dividend:+.3%}" in repr(ranking)
    assert "Utility of high" in [axes.get_title() for axes in ranking.plot().axes]


def test_the_fit_of_types_is_that_of_each_alone(city, types, typed):
    table, fitted = arsw.model_fit(typed).to_frame(), []
    for name, each in types.items():
        own = {key: each[key] for key in ("beta", "epsilon", "nu")}
        flows = each["flows"]
        alone = city.replace(workers=flows.sum(axis=0), residents=flows.sum(axis=1))
        base = arsw.invert(alone, arsw.Params(**own), each["wages"], flows, 1.0)
        its = arsw.model_fit(base).to_frame()
        for row in ("Mean commute", "Commuters", "Wages"):
            ours = table[table.index.str.startswith(f"{row} ({name}),")]
            np.testing.assert_allclose(ours, its[its.index.str.startswith(f"{row},")], rtol=1e-6)
        fitted.append(its.loc["Mean commute, minutes", "fitted"])
    expected = mean_minutes(stacked(types, "flows"), city.travel_time), np.mean(fitted)
    np.testing.assert_allclose(table.loc["Mean commute, minutes"][:2], expected, rtol=1e-6)


def test_cities_with_types_are_not_joined(typed):
    named = altered(typed, ids=tuple(map(str, range(typed.size))))
    with pytest.raises(arsw.InputError, match="has types of worker"):
        arsw.join_cities([named, named], typed.city.travel_time, named.ids)


@pytest.mark.slow
def test_an_appraisal_with_a_toll_matches_finite_differences(city, types, typed, policy):
    stops = pd.DataFrame({"line": "U1", "x": [-900, 0, 900], "y": [0, 100, 0]})
    minutes = np.asarray(city.travel_time)

    def times(speed):
        lines = stops.assign(speed=speed, headway=0)
        return arsw.travel_times(typed.city, minutes=minutes, new_lines=lines)

    after = times(60).new_minutes
    added = -0.2 * np.asarray(city.x > 0) * np.where(np.isinf(minutes), 0, after)
    charges = policy.plain | {"minutes": after, "added": added}
    beside = altered(policy(), travel_time=None, budget=None)
    found = arsw.appraise(typed, times(60), shock=beside, budget=policy().budget, **SUPPLY)
    plain = plain_types.solve(city, types, typed.params, **charges)
    fixed, pay = at_fixed_commuters(city, types, **charges)
    gain = found.gain
    assert gain["utility_money"] == pytest.approx(pay @ (plain.utility - 1), rel=1e-6)
    assert gain["at_fixed_commuters_money"] == pytest.approx(pay @ (fixed - 1), rel=1e-6)
    assert gain["land_value_money"] == pytest.approx(np.diff(plain.rents)[0], rel=1e-6)
    assert "utility of low" in repr(found) and "dividend on pay" in repr(found)

    def utility(speed):
        shock = altered(policy(), travel_time=times(speed).new_minutes)
        return float(arsw.counterfactual(typed, shock, **SUPPLY).ratio("utility"))

    step = 1e-3  # by which every ride is shorter, as a share
    slope = (utility(60 / (1 - step)) - utility(60 / (1 + step))) / 2 / step
    assert found.links["value"] @ found.links["minutes"] == pytest.approx(slope, rel=1e-3)
    saved = (times(60 / (1 + step)).new_minutes - times(60 / (1 - step)).new_minutes) / 2 / step
    riding = (plain.flows * np.nan_to_num(saved)).sum()
    assert found.links["commuters"] @ found.links["minutes"] == pytest.approx(riding, rel=1e-3)

    today = arsw.travel_times(typed.city, minutes=minutes)
    beside = altered(policy(), travel_time=None)
    line = arsw.design_line(typed, today, 3, 1.8, starts=1, steps=2, shock=beside, **SUPPLY)
    assert line.gain == pytest.approx(line.history["gain"].iloc[-1], abs=1e-6)
    assert line.gain > line.start_gain and line.appraisal.result.revenue > 0
    with pytest.raises(arsw.InputError, match="The shock has travel times"):
        arsw.appraise(typed, times(60), shock=policy())
