"""Types of worker and budgets in cities that are varied, segregate, fall apart or cannot pay."""

import jax
import numpy as np
import plain_types
import pytest
from plain_types import PARAMS
from varied_cities import gap_with_types, solved, typed_case

import jaxarsw as arsw
from jaxarsw.numerics.kernels import multipliers, neighbourhoods

pytestmark = pytest.mark.notices("flows are thin|tips: spillovers|unstable")
TASTES = {"low": ["high"], "high": []}
SEEDS = (1, 2, 3, 286)  # the last has strong complements, and people who respond strongly


def with_taste(city, taste=0.1):
    types = plain_types.made_up_types(city)
    types["low"]["taste_for"] = {"high": taste}
    return types


def full_shock(city, minutes=None, cost=0.0, **factors):
    """In the structure of the fixture `policy`, whose programs then serve."""
    none, minutes = np.zeros(city.size), city.travel_time if minutes is None else minutes
    charges = {"remote_work": none, "toll": arsw.Cordon(none, 0), "property_tax": none}
    given = {"travel_time": minutes, "budget": arsw.Budget(cost), "check_times": False}
    return arsw.Shock(**factors, **charges, **given)


def test_varied_cities_end_where_slow_iteration_does():
    cases = [typed_case(seed, 16, TASTES) for seed in SEEDS]
    ends = plain_types.solve_many([case.problem for case in cases], tolerance=1e-9)
    for seed, case, end in zip(SEEDS, cases, ends, strict=True):
        new = solved(case, plain_types.inverted(case.city, case.types, case.params))
        assert gap_with_types(new, end) < 1e-5, seed


def test_towns_between_which_hardly_anyone_commutes_are_inverted():
    for seed in (61, 221, 331, 336):
        case = typed_case(seed, 16, {"low": ["high", "low"], "middle": [], "high": ["high"]})
        for each in case.types.values():
            totals = {"workers": each["flows"].sum(axis=0), "residents": each["flows"].sum(axis=1)}
            assert arsw.invert(case.city.replace(**totals), arsw.Params(nu=each["nu"])).steps < 999


@pytest.mark.parametrize(("closure", "share"), [("closed", 0.9), ("open", 0.3)])
def test_a_budget_that_no_tax_can_balance_is_named(city, closure, share):
    base = plain_types.inverted(city, with_taste(city), PARAMS)
    shock = full_shock(city, cost=share * float(base.wage @ base.workers), productivity=0.5)
    with pytest.raises(arsw.ConvergenceError, match="No tax can balance"):
        arsw.counterfactual(base, shock, closure)


def test_another_failure_is_not_blamed_on_the_budget(city):
    base = plain_types.inverted(city, with_taste(city), PARAMS)
    with pytest.raises(arsw.ConvergenceError, match="steps ran out"):
        arsw.counterfactual(base, full_shock(city, cost=1e6), max_steps=2)


def test_a_budget_carries_on_from_a_counterfactual(city, east):
    base = plain_types.inverted(city, with_taste(city), PARAMS)
    shock = arsw.city.data.altered(full_shock(city), budget=arsw.Budget(1e6, 0.6))
    first = arsw.counterfactual(base, shock, floor_supply_elasticity=0.5)
    shock = arsw.city.data.altered(shock, amenity=east, property_tax=east - 1)
    ends = [arsw.counterfactual(at, shock, floor_supply_elasticity=0.5) for at in (base, first)]
    assert ends[0].dividend == pytest.approx(ends[1].dividend, rel=1e-7)
    with pytest.raises(arsw.InputError, match="at another floor_supply_elasticity"):
        arsw.counterfactual(first, shock)


def test_a_type_that_leaves_an_open_city_is_named(city):
    types = with_taste(city, 0.0)
    types["low"] = types["high"] | {"beta": 0.6, "taste_for": {"high": 0.0}}
    base = plain_types.inverted(city, types, PARAMS.replace(substitution=np.inf))
    with pytest.raises(arsw.ConvergenceError, match="Type low leaves the open city"):
        arsw.counterfactual(base, full_shock(city, productivity=3.0), "open", max_steps=3000)


def test_a_type_that_can_no_longer_reach_a_block(city):
    types, minutes = with_taste(city), np.array(city.travel_time)
    minutes[3:, 10] = np.inf  # the high type has no homes in the first three blocks
    new = arsw.counterfactual(plain_types.inverted(city, types, PARAMS), full_shock(city, minutes))
    plain = plain_types.solve(city, types, PARAMS, minutes=minutes)
    assert new.types["high"].workers[10] == 0 < new.types["low"].workers[10]
    for name in ("utility", "workers"):
        ours = [each.ratio(name) for each in new.groups()]
        np.testing.assert_allclose(ours, getattr(plain, name), rtol=1e-7)
    base = plain_types.inverted(city, types, PARAMS.replace(substitution=0.8))
    with pytest.raises(arsw.ConvergenceError, match="no way to the jobs in block B11, and"):
        arsw.counterfactual(base, full_shock(city, minutes))


def leading_eigenvalue(problem):
    """Of the plain conditions at the observed city, by central differences."""
    still = plain_types.no_change(plain_types.stacked([problem]))
    flat, unravel = jax.flatten_util.ravel_pytree(still)
    pushes = 1e-6 * np.vstack([np.eye(flat.size), -np.eye(flat.size)])
    points = {name: np.asarray(each[:, 0]) for name, each in jax.vmap(unravel)(pushes).items()}
    gaps, _ = plain_types.conditions(plain_types.stacked([problem] * len(pushes)), points)
    up, down = np.split(np.hstack([gaps[n].reshape(len(pushes), -1) for n in sorted(gaps)]), 2)
    values = np.linalg.eigvals((up - down) / 2e-6).real
    return values[np.abs(values) > 1e-7].max()  # an empty block's price does nothing


@pytest.mark.slow
@pytest.mark.parametrize(("taste", "is_stable"), [(-0.3, True), (-1.0, False)])
def test_a_city_that_segregates(city, taste, is_stable):
    params, types = arsw.Params(lambda_=0, eta=0, substitution=np.inf), with_taste(city, taste)
    base = plain_types.inverted(city, types, params)
    expected = leading_eigenvalue(plain_types.problem(city, types, params))
    assert (expected < 0) == is_stable
    assert arsw.stability(base).eigenvalue == pytest.approx(expected, rel=1e-5)
    nudge = 1 + 0.01 * np.sin(np.arange(city.size))
    new = arsw.counterfactual(base, full_shock(city, amenity=nudge))
    assert bool(new.tipping.unstable_before) == bool(new.tipped) != is_stable
    assert gap_with_types(new, plain_types.solve(city, types, params, amenity=nudge)) < 1e-6


@pytest.mark.slow
def test_strong_complements_are_not_taken_for_tipping(city):
    params = arsw.Params(lambda_=0, eta=0, substitution=0.2)
    report = arsw.stability(plain_types.inverted(city, with_taste(city, 0.0), params))
    assert report.stable and not report.warnings


@pytest.mark.slow
def test_a_large_city_has_the_same_answer_and_derivatives(monkeypatch):
    """With sketches, computed times, and a kernel for each type's commuters and their pay."""
    monkeypatch.setattr(multipliers, "SMALL", 100)
    monkeypatch.setattr(neighbourhoods, "CLUSTERS", 12)
    city = arsw.synthetic_city(203)
    points = np.column_stack([city.x, city.y])
    minutes = 1 + np.abs(points[:, None] - points).sum(axis=2) / 300
    city, inside = city.replace(travel_time=minutes), 1.0 * (np.asarray(city.x) > 0)
    types = with_taste(city)
    lazy = arsw.computed_times(lambda home, work: 1 + abs(home - work).sum() / 300, points)
    base = plain_types.inverted(city.replace(travel_time=lazy), types, PARAMS, flow_weight=0.0)
    for name, each in base.types.items():
        types[name]["flows"] = np.asarray(each.commuting_flows(minutes))

    def gain(policy):
        shock = arsw.Shock(
            remote_work=policy[0] * inside, toll=arsw.Cordon(inside, 1e3 * policy[1])
        )
        return arsw.counterfactual(base, shock, budget=arsw.Budget(1e6, 0.5)).ratio("utility_low")

    def problem(days, toll):
        charges = {"added": -days * inside * minutes, "toll": toll * np.outer(1 - inside, inside)}
        return plain_types.problem(city, types, PARAMS, **charges, budget=(1e6, 0.5))

    point, step = np.array([0.2, 0.4]), 1e-3
    moves = step * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    ends = plain_types.solve_many([problem(days, 1e3 * toll) for days, toll in point + moves])
    plain = np.array([end.utility[0] for end in ends])
    value, slopes = jax.jit(jax.value_and_grad(gain))(point)
    assert value == pytest.approx(plain[0], rel=1e-8)
    np.testing.assert_allclose(slopes, (plain[1:3] - plain[3:]) / 2 / step, rtol=1e-4)
