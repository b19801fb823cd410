"""Types of worker, tolls, taxes and a budget, against a plain solver and reference answers."""

import jax
import numpy as np
import pandas as pd
import plain_types
import pytest
from scipy.sparse import coo_array

import jaxarsw as arsw

pytestmark = pytest.mark.notices("flows are thin")
PARAMS = plain_types.PARAMS


def solved(base, shock, closure="closed"):
    return arsw.counterfactual(base, shock, closure, floor_supply_elasticity=0.5)


def assert_agrees(new, plain):
    used = np.isfinite(plain.floor_price)
    np.testing.assert_allclose(new.ratio("floor_price")[used], plain.floor_price[used], rtol=1e-7)
    for name in ("utility", "population", "residents", "workers", "wage"):
        ours = [each.ratio(name) for each in new.groups()]
        np.testing.assert_allclose(ours, getattr(plain, name), rtol=1e-7, err_msg=name)
    assert float(new.dividend) == pytest.approx(plain.dividend, abs=1e-9)
    assert float(new.revenue) == pytest.approx(plain.revenue, rel=1e-7, abs=1e-3)


@pytest.mark.parametrize(
    ("closure", "substitution"), [("closed", 1.5), ("open", 0.6), ("closed", 1), ("open", np.inf)]
)
def test_a_plain_solver_finds_the_same_equilibrium(city, types, policy, closure, substitution):
    params = PARAMS.replace(substitution=substitution)
    new = solved(plain_types.inverted(city, types, params), policy(), closure)
    how = {"is_open": closure == "open", "most": 200_000}
    assert_agrees(new, plain_types.solve(city, types, params, **policy.plain, **how))


def test_the_baseline_has_each_types_commuters_and_is_an_equilibrium(typed, types, policy):
    for name, each in typed.types.items():
        flows = each.commuting_flows(typed.city.travel_time)
        np.testing.assert_allclose(flows, types[name]["flows"], rtol=1e-8)
    assert arsw.counterfactual(typed).steps == 0


@pytest.mark.parametrize("shares", [{"all": 1.0}, {"a": 0.3, "b": 0.7}])
def test_identical_types_are_the_city_without_types(city, east, shares):
    city, wages = city.replace(wedge=east), 100 * east
    types = {
        name: arsw.WorkerType(
            workers=share * city.workers, residents=share * city.residents, wages=wages
        )
        for name, share in shares.items()
    }
    shock = arsw.Shock(productivity=east, travel_time=0.9 * np.asarray(city.travel_time))
    ours = arsw.counterfactual(arsw.invert(city, PARAMS, types=types), shock)
    usual = arsw.counterfactual(arsw.invert(city, PARAMS, wages), shock)
    shared = usual.to_frame().filter(regex="^(?!market_access|workplace_amenity)")
    pd.testing.assert_frame_equal(ours.to_frame()[shared.columns], shared, rtol=1e-8)
    for each in (ours, *ours.groups()):
        assert float(each.ratio("utility")) == pytest.approx(float(usual.ratio("utility")))


def test_commuting_minutes_leave_spillovers_alone(base):
    new = arsw.counterfactual(base, arsw.Shock(commuting_minutes=-5.0))
    assert float(new.ratio("utility")) == pytest.approx(np.exp(5 * base.params.kappa), rel=1e-9)
    np.testing.assert_allclose(new.productivity, base.productivity, rtol=1e-8)
    with pytest.raises(arsw.InputError, match="Give them to the shock again"):
        arsw.counterfactual(new, arsw.Shock(travel_time=base.city.travel_time))


@pytest.mark.slow
def test_sparse_times_and_tolls_by_pair_give_the_same(city, types, policy):
    minutes, plain = np.asarray(city.travel_time), policy.plain

    def listed(matrix):
        return coo_array((matrix[np.isfinite(minutes)], np.nonzero(np.isfinite(minutes))))

    base = plain_types.inverted(city.replace(travel_time=listed(minutes)), types, PARAMS)
    shock = arsw.Shock(
        travel_time=listed(plain["minutes"]),
        commuting_minutes=dict.fromkeys(types, plain["added"]),
        toll=coo_array(plain["toll"]),
        property_tax=plain["tax"],
        budget=arsw.Budget(*plain["budget"]),
    )
    assert_agrees(solved(base, shock), plain_types.solve(city, types, PARAMS, **plain))


@pytest.mark.slow
def test_derivatives_match_finite_differences(city, types, typed, policy):
    def gain(shock=None, base=typed):
        return float(solved(base, shock or policy()).ratio("utility_low"))

    def with_low(**own):
        return plain_types.inverted(city, types | {"low": types["low"] | own}, PARAMS)

    def with_link(step):
        minutes = np.array(policy().travel_time)
        minutes[ends] += step
        return arsw.city.data.altered(policy(), travel_time=minutes)

    ends = np.flatnonzero(city.x < 0)[-1], np.flatnonzero(city.x > 0)[-1]
    study = arsw.Sensitivity(typed, policy(), floor_supply_elasticity=0.5)
    slopes = study.elasticities("utility_low")["derivative"]
    slopes["link"] = -study.link_values([city.index[list(ends)]], "utility_low")["value"].iloc[0]
    for name, step, at in [
        ("toll.amount", 1.0, lambda step: gain(policy(toll=400 + step))),
        ("budget.cost", 1e4, lambda step: gain(policy(cost=2e6 + step))),
        ("low.nu", 1e-4, lambda step: gain(base=with_low(nu=0.06 + step))),
        ("low.epsilon", 1e-2, lambda step: gain(base=with_low(epsilon=6 + step))),
        ("low.taste_for.high", 1e-3, lambda s: gain(base=with_low(taste_for={"high": 0.1 + s}))),
        ("link", 1e-1, lambda step: gain(with_link(step))),
    ]:
        assert slopes[name] == pytest.approx((at(step) - at(-step)) / 2 / step, rel=1e-3), name
    assert "nu" not in slopes and slopes["substitution"] != 0
    assert study.stability().stable


@pytest.mark.slow
def test_a_batch_of_tolls_under_jit(typed, policy):
    tolls = np.array([100.0, 400.0, 1e5])
    batch = jax.jit(jax.vmap(lambda toll: solved(typed, policy(toll))))(tolls)
    assert list(batch.converged) == [True, True, False]
    alone = solved(typed, policy())
    assert float(batch.revenue[1]) == pytest.approx(float(alone.revenue), rel=1e-8)
    ratios = (new.types["low"].ratio("residents") for new in (batch, alone))
    np.testing.assert_allclose(next(ratios)[1], next(ratios), rtol=1e-8)


def test_results_are_saved_whole(city, types, typed, policy, tmp_path):
    base = plain_types.inverted(city, types, PARAMS.replace(substitution=np.inf))
    for result in (base, solved(base, policy())):
        result.save(tmp_path / "result.arsw")
        again = arsw.load(tmp_path / "result.arsw")
        assert jax.tree.structure(again) == jax.tree.structure(result)
        for ours, its in zip(jax.tree.leaves(again), jax.tree.leaves(result), strict=True):
            np.testing.assert_array_equal(ours, its)
        assert repr(again) == repr(result)


def test_each_mistake_is_named(city, types, base, typed):
    def inverting(params=PARAMS, **low):
        given = {"low": types["low"] | low, "high": types["high"]}
        return lambda: arsw.invert(
            typed.city,
            params,
            types={n: arsw.WorkerType(**t) for n, t in given.items()},
            flow_weight=1,
        )

    def shocking(base, **shock):
        return lambda: arsw.counterfactual(base, arsw.Shock(**shock))

    nobody = {"flows": None, "workers": 0 * city.workers, "residents": 0 * city.workers}
    for attempt, message in [
        (inverting(**nobody), "Type low: It has no workers"),
        (inverting(flows=0 * types["low"]["flows"]), "Type low: flows is zero"),
        (inverting(flows=2 * types["low"]["flows"]), "do not add up to the city's"),
        (inverting(wages=None), "Type low has no wages"),
        (inverting(beta=1.2), "Type low: The parameter beta"),
        (inverting(taste_for={"rich": 1}), "a taste for 'rich'"),
        (inverting(arsw.Params()), "need substitution"),
        (inverting(PARAMS.replace(nontraded_work=0.1)), "does not combine"),
        (shocking(typed, toll=2e4), "not below the wage of type low"),
        (shocking(typed, toll={"poor": 5}), "is for 'poor'"),
        (shocking(typed, remote_work=40), "share of days"),
        (shocking(typed, budget=arsw.Budget(1e12)), "No tax can balance"),
        (shocking(typed, budget=arsw.Budget(0, 60)), "share from 0 to 1"),
        (shocking(base, toll=1), "toll is money, but the city has no wages"),
        (shocking(base, budget=arsw.Budget(1)), "cost is money, but the city has no wages"),
        (shocking(typed.types["low"]), "starts from a result"),
        (typed.fundamentals, "takes no types"),
        (
            lambda: arsw.model_2010.counterfactual(
                arsw.model_2010.invert(city), arsw.Shock(toll=1)
            ),
            "no toll",
        ),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            attempt()


@pytest.mark.slow
@pytest.mark.notices("no column floor_price")
def test_rhode_island(data):
    folder = data / "rhode_island"
    city = arsw.read_city(folder / "blocks.csv", folder / "minutes.csv.gz")
    rail = pd.read_csv(folder / "minutes_rail.csv.gz", index_col=0).to_numpy()
    flows = pd.read_csv(folder / "flows.csv.gz", index_col=[0, 1])
    areas, blocks = (pd.read_csv(folder / f"{name}.csv") for name in ("areas", "expected_blocks"))
    bands = {
        "low": (9e3, 0.6, 6, 0.06),
        "middle": (27e3, 0.7, 5, 0.05),
        "high": (75e3, 0.8, 4, 0.04),
    }
    types = {name: arsw.WorkerType(flows[name], None, None, *own) for name, own in bands.items()}
    base, perfect = (
        arsw.invert(city, PARAMS.replace(substitution=each), types=types, flow_weight=1.0)
        for each in (1.5, np.inf)
    )
    line, toll = arsw.Shock(travel_time=rail), arsw.Shock(toll=arsw.Cordon(areas["in_cordon"], 500))
    paid = arsw.Shock(
        travel_time=rail, property_tax=0.02 * areas["near_station"], budget=arsw.Budget(5e7, 0.6)
    )
    remote = arsw.Shock(commuting_minutes=-0.4 * np.asarray(city.travel_time))
    cases = {
        "rail": arsw.counterfactual(base, line),
        "rail_open": arsw.counterfactual(base, line, "open"),
        "rail_perfect_substitutes": arsw.counterfactual(perfect, line),
        "rail_paid_for": solved(base, paid),
        "toll_rebated": arsw.counterfactual(base, toll, budget=arsw.Budget(0, 0)),
        "remote_work": arsw.counterfactual(base, remote),
    }
    for case, expected in pd.read_csv(folder / "expected.csv", index_col=0).iterrows():
        new, ratios = cases[case], expected.drop(["dividend", "revenue", "land_value"])
        np.testing.assert_allclose([new.ratio(name) for name in ratios.index], ratios, rtol=1e-8)
        money = expected[["dividend", "revenue"]]
        np.testing.assert_allclose([new.dividend, new.revenue], money, rtol=1e-6)
        for name, column in blocks[blocks["case"] == case].iloc[:, 2:].items():
            np.testing.assert_allclose(new.ratio(name), column, rtol=1e-7, err_msg=f"{case} {name}")
