"""Baselines that match observed wages and commuters, and cities without prices or areas."""

import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from four_blocks import STORED
from hat_algebra import changes, fitted_flows
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR
from saving import assert_identical, round_trip
from scipy import sparse

import jaxarsw as arsw
from jaxarsw.city.inversion.observed import as_flows, as_wages
from jaxarsw.city.pairs import costs_at

pytestmark = pytest.mark.notices("Cross-validation over", "flows are thin", "taken from the flows")
PARAMS = arsw.Params(nu=0.05, lambda_=0.03, eta=0.05)
PLAIN = arsw.Params(lambda_=0, eta=0)


@pytest.fixture(scope="module")
def seen(city, base):
    """Thin counts of commuters that the model does not fit, and wages that it does not either."""
    random = np.random.default_rng(3)
    mean = np.asarray(base.commuting_flows()) * random.lognormal(0, 0.7, (40, 40))
    flows = random.poisson(mean * 1500 / mean.sum()).astype(float)
    wages = np.where(flows.sum(0) > 0, random.lognormal(10, 0.3, 40), np.nan)
    before = np.asarray(city.travel_time)
    after = before * random.uniform(0.7, 1.1, before.shape)
    city = city.replace(workers=flows.sum(0), residents=flows.sum(1))
    half = arsw.invert(city, PARAMS, wages, sparse.csr_array(flows), 0.5)
    return SimpleNamespace(
        city=city, flows=flows, wages=wages, before=before, after=after, half=half
    )


def by_hand(seen, weight=0.5, params=PARAMS, after=None, flows=None, wages=None, **shock):
    flows = seen.flows if flows is None else flows
    flows = weight * flows + (1 - weight) * fitted_flows(flows, seen.before, params.nu)
    wages = np.nan_to_num(seen.wages if wages is None else wages)
    after, area = seen.after if after is None else after, np.asarray(seen.city.area)
    return changes(flows, wages, area, seen.before, after, params, **shock)


def assert_ratios(new, expected):
    for name, wanted in expected.ratios.items():
        used = np.asarray(getattr(new.baseline, name)) > 0
        if name == "floor_price":
            used &= np.asarray(new.floor_space) > 0
        found = np.asarray(new.ratio(name))
        np.testing.assert_allclose(found[used], np.asarray(wanted)[used], rtol=1e-7, err_msg=name)


@settings(max_examples=6)
@given(
    st.sampled_from([0, 0.3, 1]),
    st.floats(0.01, 0.15),
    st.floats(2, 9),
    st.floats(0, 1),
    st.booleans(),
)
def test_counterfactuals_are_those_of_hat_algebra(seen, east, weight, nu, epsilon, supply, is_open):
    params = PARAMS.replace(nu=nu, epsilon=epsilon)
    base = arsw.invert(seen.city, params, seen.wages, sparse.csr_array(seen.flows), weight)
    shock = arsw.Shock(east, east[::-1], travel_time=seen.after)
    closure = "open" if is_open else "closed"
    new = arsw.counterfactual(base, shock, closure, floor_supply_elasticity=supply)
    expected = by_hand(seen, weight, params, a=east, b=east[::-1], supply=supply, is_open=is_open)
    assert_ratios(new, expected)
    np.testing.assert_allclose(new.commuting_flows(seen.after), expected.flows, rtol=1e-6)


def test_the_baseline_has_the_observed_wages_and_the_mixed_commuters(seen):
    mix = (seen.flows + fitted_flows(seen.flows, seen.before, PARAMS.nu)) / 2
    listed = seen.half.pair_factors.ratios.values
    assert listed.shape == (np.count_nonzero(seen.flows),)  # sparse flows stay sparse
    for base in (seen.half, arsw.invert(seen.city, PARAMS, seen.wages, seen.flows, 0.5)):
        np.testing.assert_allclose(base.commuting_flows(), mix, rtol=1e-8)
        np.testing.assert_allclose(base.wage, np.nan_to_num(seen.wages), rtol=1e-12)
        np.testing.assert_allclose(base.expected_income * base.residents, mix @ base.wage, 1e-8)


def test_results_carry_the_baseline_on(seen, east):
    first = arsw.counterfactual(seen.half, arsw.Shock(east))
    assert_ratios(first, by_hand(seen, after=seen.before, a=east))
    both = arsw.counterfactual(seen.half, arsw.Shock(east, travel_time=seen.after))
    second = arsw.counterfactual(first, arsw.Shock(travel_time=seen.after))
    anew = arsw.solve(both.fundamentals(seen.after), PARAMS, population=both.population)
    for result in (second, anew):
        flows = result.commuting_flows(seen.after)
        np.testing.assert_allclose(flows, both.commuting_flows(seen.after), rtol=1e-7)
        np.testing.assert_allclose(result.wage, both.wage, rtol=1e-7)


def test_a_new_nu_acts_as_longer_trips_do(seen):
    new = arsw.counterfactual(
        seen.half, params=PARAMS.replace(nu=0.06, delta=0.3617 * 1.2, rho=0.7595 * 1.2)
    )
    assert_ratios(new, by_hand(seen, after=1.2 * seen.before))


def test_sensitivity_agrees_with_differences_of_hat_algebra(seen):
    study, step = arsw.Sensitivity(seen.half, arsw.Shock(travel_time=seen.after)), 1e-4

    def slope(moved):
        up, down = (by_hand(seen, **moved(size)).ratios["utility"] for size in (step, -step))
        return pytest.approx((up - down) / (2 * step), rel=2e-4)

    home, work = np.unravel_index(np.argmax(seen.flows * (1 - np.eye(40))), (40, 40))
    link, block = np.outer(np.arange(40) == home, np.arange(40) == work), np.arange(40) == work
    pair = [(seen.city.ids[home], seen.city.ids[work])]
    assert study.link_values(pair)["value"].item() == slope(
        lambda h: {"after": seen.after - h * link}
    )
    by_nu = study.elasticities().loc["nu", "derivative"]
    assert by_nu == slope(lambda h: {"params": PARAMS.replace(nu=PARAMS.nu + h)})
    by_data = study.elasticities(by="data").iloc[work] * float(study.result.ratio("utility"))
    assert by_data["wage"] == slope(lambda h: {"wages": seen.wages * (1 + h * block)})
    assert by_data["workers"] == slope(lambda h: {"flows": seen.flows * (1 + h * block)})


def test_time_saved_counts_the_baselines_own_commuters(seen):
    parts = arsw.decompose(seen.half, arsw.Shock(travel_time=seen.after), "closed")
    old, new = np.asarray(seen.half.commuting_flows()) / seen.flows.sum(), by_hand(seen)
    before, after = (np.nan_to_num(times, posinf=0) for times in (seen.before, seen.after))
    held = np.sum(old * np.exp(-PARAMS.kappa * (after - before)))
    commute = np.average(after, weights=new.flows) / np.sum(old * before)
    assert np.exp(parts.change("utility", "time_saved")) == pytest.approx(held, 1e-8)
    assert np.exp(parts.change("mean_commute")) == pytest.approx(commute, 1e-8)


def test_market_access_output_and_spillover_sums(base, east):
    p, minutes = base.params, np.asarray(base.city.travel_time)
    for result in (base, arsw.counterfactual(base, arsw.Shock(east))):
        r = result.to_frame()
        floors = r.commercial_share * r.floor_space
        for name, expected in {
            "market_access": np.exp(-p.nu * minutes) @ r.wage**p.epsilon,
            "output": r.productivity * r.workers**p.alpha * floors ** (1 - p.alpha),
            "production_spillover_sum": np.exp(-p.delta * minutes) @ (r.workers / r.area),
            "residential_spillover_sum": np.exp(-p.rho * minutes) @ (r.residents / r.area),
        }.items():
            np.testing.assert_allclose(r[name], expected, rtol=1e-8, err_msg=name)


def test_chicago_matches_the_reference(data):
    def read(name):
        return pd.read_csv(data / "chicago" / f"{name}.csv", index_col="id")

    blocks, shock = read("blocks"), arsw.Shock(travel_time=read("minutes_rail"))
    city = arsw.City(
        None, blocks.workers, blocks.residents, blocks.area, read("minutes"), blocks.index
    )
    cases = read("expected").groupby(["calibration", "lambda_", "eta", "closure"])
    checked = 0
    for (calibration, lambda_, eta, closure), expected in cases:
        if weight := {"both": 1.0, "half": 0.5}.get(calibration):
            params = arsw.Params(nu=0.04, lambda_=lambda_, eta=eta)
            base = arsw.invert(city, params, blocks.observed_wage, read("flows"), weight)
            new, checked = arsw.counterfactual(base, shock, closure), checked + 1
            for name in expected.columns[4:]:
                np.testing.assert_allclose(new.ratio(name), expected[name], rtol=1e-8)
    assert checked == 8


def test_flows_and_wages_are_the_same_in_every_form(seen):
    ids, mixed = list(seen.city.ids), np.random.default_rng(0).permutation(40)
    wide = pd.DataFrame(seen.flows, ids, ids).rename_axis(index="from_id", columns="to_id")
    long = wide.stack().loc[lambda count: count > 0].astype(int)
    table = long.rename("commuters").reset_index()
    with jax.disable_jit():
        padded = BCOO(
            (np.append(long, 0), np.append(np.argwhere(seen.flows), [[40, 40]], 0)), shape=(40, 40)
        )
    csr = sparse.csr_array(seen.flows)
    groups = pd.concat([table.assign(commuters=table.commuters / 2)] * 2)
    with pytest.raises(arsw.InputError, match=r"several rows.*groupby"):
        as_flows(groups, seen.city)
    for form in (
        wide.iloc[mixed, ::-1],
        wide.rename_axis(index="id").reset_index(),
        long,
        table.assign(travel_time=1.0)[::-1],
        groups.groupby(["from_id", "to_id"]).sum(),
        pd.DataFrame(seen.flows),
        seen.flows.tolist(),
        sparse.csc_matrix(seen.flows),
        padded,
        BCSR.from_scipy_sparse(csr),
    ):
        np.testing.assert_array_equal(as_flows(form, seen.city).to_scipy().toarray(), seen.flows)
    by_id = pd.Series(seen.wages, ids).iloc[mixed].dropna().astype("Float64")
    np.testing.assert_array_equal(as_wages(by_id, seen.city), np.nan_to_num(seen.wages))


def test_times_of_listed_pairs_are_found_however_they_are_held(seen, monkeypatch):
    monkeypatch.setattr("jaxarsw.city.pairs._SLAB", 40 * 16)
    monkeypatch.setattr("jaxarsw.numerics.memory.can_hold", lambda size: False)
    homes, works = np.nonzero(seen.flows + np.isinf(seen.before))
    listed = sparse.coo_array(np.nan_to_num(seen.before, posinf=0))
    for times in (listed, seen.before):
        held = seen.city.replace(travel_time=times).travel_time
        assert not isinstance(held, jax.Array)
        np.testing.assert_array_equal(costs_at(held, homes, works), seen.before[homes, works])


def changed(array, where, value):
    array = np.array(array)
    array[where] = value
    return array


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: {"flows": changed(s.flows, (0, 2), -1)}, "negative from block B01 to block B03"),
        (lambda s: {"flows": changed(s.flows, (1, 0), np.nan)}, "missing.* B02 to block B01"),
        (lambda s: {"flows": s.flows.T}, "flows seems to be transposed"),
        (lambda s: {"flows": s.flows[1:]}, r"flows has shape \(39, 40\)"),
        (lambda s: {"flows": 0 * s.flows}, "zero for every pair"),
        (lambda s: {"flows": pd.DataFrame([[1]], ["B01"], ["X"])}, "not among the blocks: X"),
        (lambda s: {"flows": pd.DataFrame({"o": [1], "d": [2], "n": [3]})}, "from_id"),
        (lambda s: {"flows": s.flows + np.isinf(s.before)}, "has commuters from block B01 to"),
        (lambda s: {"flows": s.flows, "flow_weight": 1.5}, "flow_weight is 1.5"),
        (lambda s: {"flow_weight": 0.5}, "needs flows"),
        (lambda s: {"wages": changed(s.wages, 0, -1)}, "wage is negative in block B01"),
        (lambda s: {"wages": changed(s.wages, 0, np.nan)}, "missing or infinite in block B01"),
        (lambda s: {"wages": changed(s.wages, 0, 0)}, "wage is zero in block B01"),
        (lambda s: {"wages": pd.Series([1.0], ["X"])}, "wages has ids .*: X"),
        (lambda s: {"wages": pd.Series([1.0, 2], ["B01"] * 2)}, "B01 twice"),
    ],
)
def test_bad_flows_and_wages_are_named(seen, spoil, cause):
    with pytest.raises(arsw.InputError, match=cause):
        arsw.invert(seen.city, PARAMS, **{"wages": np.ones(40)} | spoil(seen))


def test_notices_come_only_when_they_matter(seen, base):
    def notices(city, flows, weight):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            arsw.invert(city, PARAMS, np.ones(40), flows, weight)
        return " ".join(str(warning.message) for warning in caught)

    unseen = fitted_flows(seen.flows, seen.before, PARAMS.nu)[seen.flows == 0].sum()
    thin = notices(seen.city, seen.flows, 1)
    assert f"hold {unseen / seen.flows.sum():.0%}" in thin
    assert 'flow_weight="cv"' in thin
    assert notices(seen.city, seen.flows, 0.5) == ""
    assert notices(base.city, base.commuting_flows(), 1) == ""
    assert "taken from the flows" in notices(base.city, seen.flows, 0.5)


def test_a_saved_baseline_comes_back_whole(seen, tmp_path):
    priceless = seen.city.replace(floor_price=None)
    dense = arsw.invert(priceless, PARAMS, seen.wages, seen.flows)
    for result in (seen.half, dense, arsw.counterfactual(seen.half)):
        assert_identical(round_trip(result, tmp_path), result)


def test_the_first_file_of_format_2_still_opens():
    base = arsw.load(STORED / "inversion-2.zip")
    assert (base.assumed, base.summary()["flow_weight"]) == (("floor_price",), 0.5)
    flows = np.array([[30.0, 10, 0, 0], [20, 40, 0, 5], [0, 15, 0, 25], [0, 0, 0, 0]])
    np.testing.assert_array_equal(base.observed_flows.to_scipy().toarray(), flows)
    mix = (flows + fitted_flows(flows, np.asarray(base.city.travel_time), base.params.nu)) / 2
    np.testing.assert_allclose(base.commuting_flows(), mix, rtol=1e-8)
    np.testing.assert_allclose(base.wage, [3000, 2500, 0, 2000])


@pytest.mark.parametrize("closure", ["closed", "open"])
@pytest.mark.parametrize(
    ("absent", "params"), [(["floor_price"], PARAMS), (["floor_price", "area"], PLAIN)]
)
def test_no_ratio_depends_on_assumed_data(city, east, closure, absent, params):
    whole = city.replace(wedge=np.linspace(1, 2, 40))
    shock = arsw.Shock(east, floor_space=east[::-1], travel_time=0.9 * city.travel_time, wedge=east)
    full, bare = (
        arsw.counterfactual(
            arsw.invert(one, params), shock, closure, floor_supply_elasticity=east - 0.5
        )
        for one in (whole, whole.replace(**dict.fromkeys(absent)))
    )
    assert bare.assumed == bare.baseline.assumed == tuple(absent)
    shown, everything = bare.to_frame(), full.to_frame()
    # Exactly the columns that are right are shown.
    for name in everything:
        level = name.removesuffix("_ratio")
        found = getattr(bare, name) if level == name else bare.ratio(level)
        found = shown.get(name, found)
        assert np.allclose(found, everything[name], 1e-7, 0, equal_nan=True) == (name in shown), (
            name
        )
    for name in ("utility", "population", "floor_space", "productivity", "amenity"):
        np.testing.assert_allclose(bare.ratio(name), full.ratio(name), rtol=1e-7)
    assert "utility" not in bare.summary()
    assert bare.summary()["assumed"] == absent


def test_the_2010_model_refuses_an_observed_baseline(seen):
    with pytest.raises(arsw.InputError, match="no observed wages or flows"):
        arsw.model_2010.solve(seen.half.fundamentals(), population=1e3)


def test_spillovers_need_areas(city):
    bare = arsw.City(None, city.workers, city.residents, None, city.travel_time)
    assert list(bare.to_frame()) == ["workers", "residents"]
    assert bare.replace(workers=city.residents).assumed == ("floor_price", "area")
    assert bare.replace(area=city.area).assumed == ("floor_price",)
    base, spillovers = arsw.invert(bare, PLAIN), PLAIN.replace(eta=0.1)
    for attempt in (
        lambda: arsw.invert(bare),
        lambda: arsw.model_2010.invert(bare),
        lambda: arsw.model_2010.solve(base.fundamentals(), population=1e3),
        lambda: arsw.counterfactual(base, params=spillovers),
        lambda: arsw.solve(base.fundamentals(), spillovers, population=1e3),
    ):
        with pytest.raises(arsw.InputError, match=r"no areas.*lambda_ and eta to 0"):
            attempt()
    with pytest.raises(arsw.InputError, match="needs residents"):
        arsw.City(None, city.workers, None, None, city.travel_time)


def test_captured_objects_can_be_used_under_a_trace(seen, base, east):
    def welfare(productivity):
        return arsw.counterfactual(base, arsw.Shock(productivity=productivity)).ratio("utility")

    assert jax.jit(welfare)(east) == pytest.approx(float(welfare(east)), 1e-9)
    city, half, shock = base.city, seen.half, arsw.Shock(travel_time=seen.after)
    fundamentals, wages, flows = half.fundamentals(), jnp.asarray(seen.wages), half.observed_flows
    params, limit = jax.tree.map(jnp.asarray, (PARAMS.replace(nontraded_work=0.1), 1e-8))
    # The checks run while a function is traced, so the others need not be compiled.
    for function in (
        lambda x: city.replace(area=x * city.area).area,
        lambda x: city.replace(floor_price=None, wedge=city.area).wedge * x,
        lambda x: fundamentals.replace(wedge=x).wedge,
        lambda x: arsw.invert(seen.city, PARAMS, wages, flows, x).wage,
        lambda x: arsw.decompose(half, shock, "closed", floor_supply_elasticity=x).changes,
        lambda x: half.commuting_flows() * x,
        lambda x: arsw.invert(city, params.replace(nu=x), tolerance=limit).wage,
    ):
        assert len(jax.eval_shape(lambda xs, f=function: jax.lax.map(f, xs), np.ones(2))) == 2
