"""The land-use model. Most tests have France's shape, 19 years of 20 regions, to compile once."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_land_use import Region, assert_clears, ring, solve_one_region

import jaxarsw as arsw
from jaxarsw import landuse
from jaxarsw.cli.main import main
from jaxarsw.landuse.extensions import _cost
from jaxarsw.landuse.prices import extended
from jaxarsw.landuse.published import french_cities, french_targets

pytestmark = pytest.mark.notices("twenty French ones", "only the population is used")

GROWTH = np.arange(19)
SERIES = pd.DataFrame(
    {
        "year": range(1840, 2021, 10),
        "theta_rural": 1.18**GROWTH,
        "theta_urban": 1.15**GROWTH,
        "population": 1.03**GROWTH,
    }
)
CITIES = french_cities()


@pytest.fixture(scope="module")
def economy():
    return arsw.read_land_use(SERIES).economy


@pytest.fixture(scope="module")
def solved(economy):
    return landuse.solve(economy)


@pytest.fixture(scope="module")
def france(data):
    return arsw.read_land_use(data / "france/france.csv")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SERIES.to_csv("series.csv", index=False)

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(["landuse", *map(str, words), "--out", "out"])
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_the_command_gives_the_reference_illustration(data, run):
    assert run("illustration", "--regions", 1)[0] == 0
    expected, found = pd.read_csv(data / "france/illustration.csv"), pd.read_csv("out/periods.csv")
    pd.testing.assert_frame_equal(found.iloc[:, :15], expected, rtol=1e-7, atol=0)


def test_like_regions_agree_with_a_plain_solver():
    params = landuse.Params(omega=1.5, sigma=0.8, lambda_=0.02, d_0=0.05)
    rural, urban = (np.outer(rate**GROWTH, np.ones(20)) for rate in (1.18, 1.15))
    found = landuse.solve(landuse.Economy(SERIES["year"], rural, urban, 1.03**GROWTH), params)
    names = ("farmland", "rural_workers", "urban_workers", "fringe")
    ours = [found.periods[name][1] for name in ("rent_per_worker", "relative_price")]
    ours += [found.regions[name][1, 7] for name in names]
    np.testing.assert_allclose(ours, solve_one_region(params, 1.18, 1.15, 1.03), rtol=1e-7)


def test_four_regions_and_the_variant_give_the_reference_values():
    four = landuse.solve(*landuse.illustration())
    shares, sizes = four.periods["rural_employment_share"], four.regions["urban_workers"]
    np.testing.assert_allclose(shares[::18], [0.64222, 0.03161], atol=5e-6)
    np.testing.assert_allclose(sizes[0], [0.18377, 0.18183, 0.02402, 1.04149], atol=5e-6)
    variant = landuse.solve(*landuse.illustration(variant=True))
    np.testing.assert_allclose(variant.periods["rural_employment_share"][0], 0.606, atol=5e-6)
    assert_clears(variant, 9)


def test_france_gives_tables_b4_and_b5(france):
    found = landuse.solve(france.economy)
    # The model's column in the appendix, and that of an independent solver, times 10,000.
    published = "6454 5858 5133 4627 4717 4341 3736 3655 3703 2854 2410 2035 1300 774 622 453 367"
    reference = "6432 5840 5119 4613 4707 4337 3733 3649 3692 2842 2395 2019 1295 773 623 454 367"
    shares = 1e4 * found.periods["rural_employment_share"]
    np.testing.assert_allclose(shares, np.array(f"{published} 352 337".split(), int), atol=30)
    np.testing.assert_allclose(shares, np.array(f"{reference} 351 336".split(), int), atol=0.5)
    for key, printed, tolerance, exact, digits in [
        (("spending_housing", 1900), 0.2426, 0.002, 0.2436, 4),
        (("spending_housing", 2010), 0.3021, 0.002, 0.3021, 4),
        (("relative_city_area", 2010), 0.1726, 0.005, 0.1753, 4),
        (("density_decay",), 0.184, 0.005, 0.1839, 4),
        (("density_decay_mse",), 0.631, 0.03, 0.623, 3),
        (("density_change",), -0.825, 0.02, -0.836, 3),
        (("speed_increase",), 4.776, 0.2, 4.644, 3),
    ]:
        assert abs(found.moment(*key) - printed) <= tolerance
        assert round(float(found.moment(*key)), digits) == exact
    assert round(float(landuse.loss(found)), 4) == 0.0053


@pytest.mark.parametrize(
    ("name", "area", "density"),
    [
        ("sigma-low", 0.2084, -0.8484),
        ("sigma-high", 0.1220, -0.8088),
        ("omega-low", 0.2947, -0.8528),
        ("omega-high", 0.1271, -0.8091),
        ("flat-supply", 0.1636, -0.8125),
        ("congestion", 0.1809, -0.8046),
        ("agglomeration", 0.1753, -0.8355),
        ("aggregate-agglomeration", 0.1823, -0.8504),
    ],
)
@pytest.mark.notices("fits a again")
def test_extensions_give_the_reference_values(france, name, area, density):
    economy, params = landuse.extension(name, france.economy)
    authors = {"congestion": 1.6, "agglomeration": 1.68834225, "aggregate-agglomeration": 1.75}
    found = landuse.solve(economy, params.replace(a=authors.get(name, params.a)))
    moments = [found.moment("relative_city_area", 2010), found.moment("density_change")]
    np.testing.assert_allclose(moments, [area, density], atol=5e-5)


def test_with_spread_out_jobs_paris_fills_its_region_in_2020(france):
    economy, params = france.economy, landuse.Params(d_0=0.05, d_1=2.0, a=2.29)
    with pytest.raises(arsw.ConvergenceError, match="in 2020: the city of Paris fills its region"):
        landuse.solve(economy, params)
    # Repeating 2010 keeps the shape, and saves a compilation.
    names = ("theta_rural", "theta_urban", "population")
    still = economy.replace(**{name: getattr(economy, name)[[*range(18), 17]] for name in names})
    area = landuse.solve(still, params).moment("relative_city_area", 2010)
    np.testing.assert_allclose(area, 0.1682, atol=5e-5)


@given(st.integers(0, 10_000))
def test_any_nearby_economy_clears_and_fits_its_cities(economy, seed):
    rng = np.random.default_rng(seed)
    ranges = {"omega": (0.5, 2), "sigma": (0.6, 1.6), "c": (0.3, 0.7), "s": (0, 0.3), "a": (2.5, 4)}
    ranges |= {"lambda_": (0, 0.05), "mu": (0, 0.05), "d_0": (0, 0.05), "d_1": (0, 1)}
    params = landuse.Params(**{name: rng.uniform(*ends) for name, ends in ranges.items()})
    sizes, rents = np.exp(rng.normal(size=(2, 1, 20)) + 0.05 * rng.normal(size=(2, 19, 20)))
    found = landuse.solve(economy.replace(city_population=sizes, farmland_rent=rents**0.3), params)
    assert_clears(found, rng.integers(19))
    assert np.abs(found.periods["rural_market_gap"]).max() < 1e-8
    for name, target in (("urban_workers", sizes), ("rural_land_rent", rents**0.3)):
        ratio = found.regions[name] / target
        np.testing.assert_allclose(ratio / ratio[:, :1], 1, rtol=1e-9)
    for ours, theirs in (("urban_wage", "theta_urban"), ("theta_rural", "theta_rural")):
        np.testing.assert_allclose(found.periods[ours], SERIES[theirs], rtol=1e-9)


def test_neither_the_order_of_cities_nor_fixing_productivities_matters(solved):
    backwards = arsw.read_land_use(SERIES[::-1], CITIES[::-1], fit="rents").economy
    for economy in (backwards, solved.fixed_economy()):
        found = landuse.solve(economy).to_frame()
        pd.testing.assert_frame_equal(found, solved.to_frame(), rtol=1e-7, atol=2e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"c": 1.2}, "in 1840: income falls below subsistence in the region Abbeville"),
        ({"c": 1.2, "s": 0}, "in 1840: income falls below subsistence"),
        ({"a": 0.7}, r"in 19\d0: the city of Paris fills its region"),
    ],
)
def test_a_missing_equilibrium_is_explained(economy, changes, message):
    with pytest.raises(arsw.ConvergenceError, match=message):
        landuse.solve(economy, landuse.Params(**changes))


def test_a_vanishing_city_and_a_lack_of_steps_are_explained(solved):
    fixed = solved.fixed_economy()
    urban = np.array(fixed.theta_urban)
    urban[5:, 3] /= 2
    with pytest.raises(arsw.ConvergenceError, match="in 1890: the city of Le Havre vanishes"):
        landuse.solve(fixed.replace(theta_urban=urban))
    with pytest.raises(arsw.ConvergenceError, match=r"1840 did not converge.*residual is \d"):
        landuse.solve(solved.economy, max_steps=2)


@pytest.mark.slow
def test_elasticities_match_finite_differences(economy):
    params = landuse.Params(d_0=0.01, d_1=0.1, a=2.0)  # omega is 1, where the CES has a limit
    table = landuse.elasticities(economy, params).set_index(["parameter", "moment"]).sort_index()
    for name, level in params.to_dict().items():
        sides = [params.replace(**{name: level + step}) for step in (1e-5, -1e-5)]
        up, down = (landuse.solve(economy, side, tolerance=1e-13) for side in sides)
        up, down = (each.periods | each.moments for each in (up, down))
        for moment in up.keys() - {"rural_market_gap"}:
            rows = table.loc[[(name, moment)]].sort_values("year")
            slope, size = (up[moment] - down[moment]) / 2e-5, rows["value"].abs().max()
            np.testing.assert_allclose(rows["derivative"], slope, rtol=2e-5, atol=2e-7 * size)
            np.testing.assert_allclose(
                rows["elasticity"] * rows["value"], rows["derivative"] * level
            )


@pytest.mark.slow
def test_batched_gradients_by_parameters_and_data_match_finite_differences():
    def outcome(at):
        economy = landuse.Economy([1900, 1950], [1, at[0]], [1, 2], [1, 1], [1, at[1]], [1, 0.8])
        found = landuse.solve(economy, landuse.Params(a=at[2]), tolerance=1e-13)
        values = landuse.land_values(found, {2000: 1.0, 2050: 1.1})
        return found.moment("relative_city_area", 1925) + values.regions["house_price"][0, 1]

    at, steps = np.array([2.0, 0.3, 1.7]), 1e-5 * np.eye(3)
    points = np.vstack([at, [0.1, 0.3, 1.7], at + steps, at - steps])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome)))(points)
    np.testing.assert_allclose(slopes[0], (values[2:5] - values[5:]) / 2e-5, rtol=1e-5)
    assert np.isnan(values[1])
    assert np.isnan(slopes[1]).all()


@pytest.mark.slow
def test_the_second_derivative_matches_finite_differences():
    economy = landuse.Economy([1900, 1950], [1, 2], [1, 2], [1, 1])

    def fringe(a):
        return landuse.solve(economy, landuse.Params(a=a), tolerance=1e-13).moment("fringe", 1950)

    expected = np.diff([fringe(a) for a in (1.999, 2.0, 2.001)], 2) * 1e6
    np.testing.assert_allclose(jax.jit(jax.hessian(fringe))(2.0), expected[0], rtol=1e-5)


@pytest.mark.notices("on a bound of a")
def test_estimation_recovers_the_truth(economy):
    truth = landuse.Params(c=0.69, s=0.19, nu=0.026, a=1.64, sigma=1.3, gamma=0.29)
    simulated, targets = landuse.solve(economy, truth), french_targets()
    targets["value"] = [float(simulated.moment(*key)) for key in targets[["moment", "year"]].values]
    fit = landuse.estimate(economy, targets, starts=2)
    assert fit.params.to_dict() == pytest.approx(truth.to_dict(), rel=1e-5)
    assert "from 2 of 2 starts" in repr(fit)
    with pytest.raises(arsw.ConvergenceError, match="did not converge from any start"):
        landuse.estimate(economy, targets, starts=1, max_steps=2)
    with pytest.raises(arsw.ConvergenceError, match="subsistence"):
        landuse.estimate(economy, targets, free="c", bounds={"c": (1.5, 2)}, starts=1)
    with pytest.warns(arsw.DataNotice, match="do not pin down"):
        landuse.estimate(
            economy, targets, free=["a", "beta"], bounds={"beta": (0.9, 0.99)}, starts=1
        )


def test_standard_errors_carry_those_of_the_targets(economy, solved):
    keys = {"moment": ["relative_city_area", "spending_housing"], "year": [2010, 1900]}
    values = np.array([float(solved.moment(*key)) for key in zip(*keys.values(), strict=True)])
    errors = np.array([0.004, 0.001])

    def fit(shift, **columns):
        targets = pd.DataFrame(keys | {"value": values + shift, "weight": [1, 9]} | columns)
        return landuse.estimate(economy, targets, free="a", starts=1)

    slopes = np.array([fit(step).params.a - solved.params.a for step in 1e-5 * np.eye(2)]) / 1e-5
    expected = np.linalg.norm(slopes * errors)
    assert fit(0, standard_error=errors).standard_errors["a"] == pytest.approx(expected, rel=1e-3)
    assert np.isnan(fit(0).standard_errors["a"])


def test_the_command_estimates_france(data, run):
    assert run("estimate", data / "france/france.csv", "--starts", 2)[0] == 0
    summary = json.loads(Path("out/summary.json").read_text())
    moments = pd.read_csv("out/moments.csv")
    assert summary["loss"] <= 0.0046
    assert summary["loss"] == pytest.approx(moments.eval("weight * (model - value) ** 2").sum())
    assert summary["on_bound"] == ["s", "nu", "a"]


@pytest.mark.notices("fitted to farmland rents")
def test_values_are_discounted_rents(solved):
    values = landuse.land_values(solved)
    future = landuse.solve(values.future.until(2210))
    rates = np.diff(np.log(values.future.theta_urban.mean(axis=1)))
    np.testing.assert_allclose(np.expm1(rates[4:]), 0.01)
    np.testing.assert_allclose(np.expm1(rates[3]), (0.15 + 0.05) / 6, rtol=0.05)
    # Lyon in 2010.
    ever = [Region(solved, year, 1) for year in (17, 18)] + [
        Region(future, y, 1) for y in range(19)
    ]
    now, sums = ever[0], {}

    def marginal_utility(solution, year):
        regions = [Region(solution, year, at) for at in range(20)]
        total = sum(r.total(lambda at, r=r: 1 / r.x(at)) + r.rural_workers / r.xr for r in regions)
        return total / sum(r.people for r in regions)

    needs = [marginal_utility(solved, year) for year in (17, 18)]
    needs += [marginal_utility(future, year) for year in range(19)]
    interest = np.divide(needs[:-1], needs[1:]) / 0.96**10
    np.testing.assert_allclose((1 + values.periods["interest_rate"][17:]) ** 10, interest[:2])
    built = now.homes / (now.homes + now.farmland) * now.qr**5
    for name, profile, ends in [
        ("urban_land_value", lambda s, at: s.rent(at), (0, now.fringe)),
        ("rural_land_value", lambda s, at: s.rent(at), (now.fringe, np.pi**-0.5)),
        ("housing_value", lambda s, at: now.q(at) ** now.eps(at) * s.q(at), (0, now.fringe)),
        ("housing_value", lambda s, at: built * s.q(at), (now.fringe, np.pi**-0.5)),
    ]:
        rents = [ring(lambda at, s=s, f=profile: f(s, at), *ends, [s.fringe]) for s in ever]
        sums[name] = sums.get(name, 0) + np.array(rents)
    short = values.future.years[:19], values.future.population[:19]
    for discounting, weights in [
        ("paper", np.append(interest, interest[-1]) ** -np.arange(21.0)),
        ("compound", np.append(1, 1 / np.cumprod(interest))),
    ]:
        found = landuse.land_values(solved, dict(zip(*short, strict=True)), discounting=discounting)
        for name, rents in sums.items():
            np.testing.assert_allclose(found.regions[name][17, 1], weights @ rents, rtol=1e-7)


def test_the_cross_section_recovers_known_slopes(solved):
    table = (
        solved.regions_frame().loc[[1970, 2000]].reset_index().rename(columns={"region": "city"})
    )
    noise = np.exp(0.02 * np.random.default_rng(0).normal(size=(2, 40)))
    table["wheat_yield"] = table["theta_rural"] ** 1.05 * table["year"] ** 9.0 * noise[0]
    table["wage"] = table["theta_urban"] ** 0.65 * noise[1]
    table["wheat_share"] = np.where(table.index % 20 < 11, 0.2, 0)
    table.loc[table["wheat_share"] == 0, "wheat_yield"] = 1
    fit = landuse.cross_section(solved, table)
    assert list(fit["observations"]) == [22, 40]
    assert np.all(abs(fit["coefficient"] - [1.05, 0.65]) < 3 * fit["standard_error"])
    assert fit["standard_error"].max() < 0.1
    with pytest.warns(arsw.DataNotice, match="cities that have area is 4"):
        few = landuse.cross_section(solved, CITIES[:4])
    assert few["standard_error"].isna().all() and few["coefficient"].notna().all()


@pytest.mark.notices("filled in at some dates", "population is held")
def test_cities_by_date_are_interpolated_against_the_first(tmp_path):
    (tmp_path / "c.csv").write_text(
        "City;Year;Population;Farmland price\nA;1870;100;2\nB;1870;50;\nA;1950;400;4,5\nB;1950;40;9"
    )
    economy = arsw.read_land_use(SERIES, tmp_path / "c.csv", until=1960).economy
    np.testing.assert_allclose(economy.city_population[[0, 3, 7, 12], 1], [0.5, 0.5, 0.3, 0.1])
    np.testing.assert_allclose(economy.farmland_rent, [[1, 2]] * 13)


@pytest.fixture(scope="module")
def abroad():
    """Another country in France's shape, with other years, step and cities."""
    rng, steps = np.random.default_rng(0), np.arange(19)
    series = pd.DataFrame({"year": 1803 + 5 * steps, "population": 1.02**steps})
    series = series.assign(theta_rural=1.1**steps, theta_urban=1.08**steps)
    index = pd.MultiIndex.from_product([[f"T{k}" for k in rng.permutation(20)], [1810, 1880]])
    cities = index.to_frame(False, ["city", "year"])
    draws = np.exp(rng.normal(size=(2, 20)).repeat(2, axis=1) + 0.2 * rng.normal(size=(2, 40)))
    return series, cities.assign(population=5e4 * draws[0], farmland_price=draws[1] ** 0.3)


def test_the_order_of_dated_cities_does_not_matter(abroad):
    series, cities = abroad
    found = [
        landuse.solve(arsw.read_land_use(series, x, fit="rents").economy)
        for x in (cities, cities[::-1])
    ]
    pd.testing.assert_frame_equal(*(each.to_frame() for each in found), rtol=1e-7, atol=2e-9)


@pytest.mark.parametrize(
    ("name", "a", "year"),
    [
        ("congestion", 3.0, None),
        ("agglomeration", 1.2, None),
        ("aggregate-agglomeration", 1.2, 1845.5),
        ("commuting-distance", 3.0, 1878),
    ],
)
def test_an_extension_keeps_the_urban_area_of_another_country(abroad, name, a, year):
    economy, params = arsw.read_land_use(*abroad, fit="rents").economy, landuse.Params(a=a)
    with pytest.warns(arsw.DataNotice, match=f"fits a again, from {a:g} to .* in {year or 1893}"):
        changed = landuse.extension(name, economy, params, area_year=year)
    before, after = (
        landuse.solve(*model).moment("relative_city_area", year or 1893)
        for model in ((economy, params), changed)
    )
    np.testing.assert_allclose(after, before, rtol=1e-7)


@pytest.mark.notices("fits a again")
def test_france_keeps_its_urban_area_too_and_is_told_the_papers_cost(france):
    with pytest.warns(arsw.DataNotice, match="The paper has a = 1.6,"):
        exact = landuse.extension("congestion", france.economy)
    np.testing.assert_allclose(
        landuse.solve(*exact).moment("relative_city_area", 2010), 0.1753, atol=5e-5
    )
    # There is no equilibrium in 2020, which must not stop the search for a.
    assert 2 < landuse.extension("commuting-distance", france.economy, area_year=1990)[1].a < 2.29


def test_the_search_for_a_steps_over_failures_and_gives_up_soon():
    def excess(a, floor):
        tried.append(a)
        if a < floor:
            raise arsw.ConvergenceError("The city fills its region.")
        return np.log(8 / a**3)

    tried = []
    for guess in (1.7, 9.0):
        assert _cost(lambda a: excess(a, 1.99), guess) == pytest.approx(2)
    tried.clear()
    with pytest.raises(arsw.ConvergenceError, match=r"missed by -\d.*fills its region"):
        _cost(lambda a: excess(a, 2.2), 2.3)
    assert len(tried) < 8


@pytest.mark.notices("fits a again")
def test_an_extension_replaces_nothing_without_a_word(economy, run):
    with pytest.warns(arsw.DataNotice, match="replaces your sigma of 1.2 with 0.5"):
        landuse.extension("sigma-low", economy, landuse.Params(sigma=1.2))
    net = economy.replace(net_of_agglomeration=True)
    assert landuse.extension("congestion", net)[0].net_of_agglomeration
    with pytest.warns(arsw.DataNotice, match="turns off your net_of_agglomeration"):
        landuse.extension("agglomeration", net)
    words = "france series.csv --no-values --extension congestion --set a=3 --set mu=0.1"
    assert run(*words.split())[0] == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["parameters"]["mu"] == 0.1 and "mu of 0.1 holds" in "".join(summary["notices"])
    area = landuse.solve(economy, landuse.Params(a=3)).moment("relative_city_area", 2010)
    assert pd.read_csv("out/periods.csv")["relative_city_area"][17] == pytest.approx(area)


@pytest.mark.slow
@pytest.mark.notices("fits a again")
def test_an_extension_keeps_urban_area_under_a_trace():
    economy = landuse.Economy([1900, 1950], [1, 2], [1, 2], [1, 1])

    def cost(a):
        return landuse.extension("congestion", economy, landuse.Params(a=a))[1].a

    # In one city of unchanged size, the two cost the same at one a.
    size = landuse.solve(economy, landuse.Params(a=2.0)).moment("urban_workers", 1950)
    np.testing.assert_allclose([cost(2.0), jax.jit(cost)(2.0)], 2 * size**-0.05, rtol=1e-7)


def test_french_figures_give_way_to_the_users(abroad):
    economy = arsw.read_land_use(*abroad, fit="rents").economy
    french, own = map(landuse.solve, (economy, economy.replace(mean_radius=5, base_year=1803)))
    with pytest.raises(arsw.InputError, match=r"21.447 km is France's.*mean_radius"):
        french.moment("density_decay")
    assert "density_decay" not in french.moments and french.summary()["mean_radius"] is None
    decay = landuse.solve(economy.replace(mean_radius=21.447)).moment("density_decay")
    with pytest.warns(arsw.DataNotice, match="counted from 1870"):
        french.moment("density_change")
    with pytest.raises(arsw.InputError, match="default targets are France's"):
        landuse.loss(french)
    density = own.periods["average_density"]
    with warnings.catch_warnings(action="error"):
        found = [own.moment("density_decay"), own.moment("density_change")]
    np.testing.assert_allclose(found, [decay * 21.447 / 5, density[-1] / density[0] - 1])


def test_prices_are_fitted_as_rents_only_by_choice(abroad):
    series, cities = abroad
    with pytest.raises(arsw.InputError, match=r'fit="prices".*fit="rents"'):
        landuse.solve(arsw.read_land_use(series, cities).economy)
    assert arsw.read_land_use(series, cities, fit="prices").economy.price_fit is not None
    found = landuse.solve(arsw.read_land_use(series, cities, fit="rents").economy)
    ratios = found.regions["rural_land_rent"] / found.economy.farmland_rent
    np.testing.assert_allclose(ratios / ratios[:, :1], 1, rtol=1e-8)


def test_another_country_is_not_estimated_within_frances_bounds(abroad):
    economy = arsw.read_land_use(*abroad, fit="rents").economy
    area = float(landuse.solve(economy, landuse.Params(a=2.5)).moment("relative_city_area", 1893))
    target = pd.DataFrame({"moment": ["relative_city_area"], "year": 1893, "value": area})
    with pytest.raises(arsw.InputError, match=r"France's bounds for a \(1.6 to 1.73"):
        landuse.estimate(economy, target, free="a", starts=1)
    fit = landuse.estimate(economy, target, free="a", bounds={"a": (1, 4)}, starts=1)
    assert fit.params.a == pytest.approx(2.5, rel=1e-5)


def test_a_short_future_is_continued_at_its_last_population():
    with pytest.warns(arsw.DataNotice, match="held at that of 2020 until 2330"):
        future = arsw.read_land_use(SERIES, until=2000).future_population
    assert list(future.index) == list(range(2010, 2331, 10))
    np.testing.assert_allclose(future, [1.03**17] + [1.03**18] * 32)


@pytest.mark.parametrize("step", [1, 5, 10, 20])
def test_future_productivity_does_not_depend_on_the_step(step):
    years = np.arange(1960.0, 2101, step)
    found = extended(1.02 ** (years[years <= 2000, None] - 2000), years, 0.01)[-1]
    rates = [(1.02**10 - 1 + 0.01 * n) / (n + 1) for n in range(1, 6)] + [0.01] * 5
    np.testing.assert_allclose(found, np.prod(np.add(rates, 1)))


@pytest.mark.notices("fitted to farmland rents")
def test_france_misses_its_farmland_prices_as_the_manual_says(france):
    values = landuse.land_values(landuse.solve(france.economy), france.future_population)
    gap = values.to_frame()["farmland_price_gap"]
    np.testing.assert_allclose(gap[[1840, 1950, 2000]], [0.155, 0.85, 0.173], atol=1e-3)


@pytest.mark.notices("fitted to farmland rents")
def test_the_command_writes_what_python_returns_and_keeps_names_as_text(run, solved):
    CITIES.replace({"Paris": "=1+1", "Lyon": r"$\bad$"}).to_csv("cities.csv", index=False)
    status, said = run("france", "series.csv", "--cities", "cities.csv")
    assert status == 2 and "--mean-radius" in said and "--fit rents" in " ".join(said.split())
    words = "france series.csv --cities cities.csv --fit rents --mean-radius 9"
    assert run(*words.split())[0] == 0
    periods = pd.read_csv("out/periods.csv", index_col="year")
    expected = solved.to_frame().join(landuse.land_values(solved).to_frame())
    pd.testing.assert_frame_equal(periods[expected.columns], expected, rtol=1e-9)
    assert pd.read_csv("out/regions.csv")["region"][0] == "'=1+1"
    assert run("france", "series.csv", "--set", "c=2")[0] == 3
    pd.testing.assert_frame_equal(pd.read_csv("out/periods.csv", index_col="year"), periods)
    status, said = run("france", "series.csv", "--growth", 0.3)
    assert status == 0
    assert "left out. There is no equilibrium in 2" in said
    assert "house_price_index" not in pd.read_csv("out/periods.csv")


@pytest.mark.parametrize(
    ("words", "text", "message"),
    [
        ("france bad.csv", "year,theta_rural,population\n1840,1,1", "no column theta_urban"),
        ("france bad.csv", f"{','.join(SERIES)}\n1840,1,1,1\n1850,1,,1", "row 3, column theta_u"),
        ("france bad.csv", f"{','.join(SERIES)}\n1840,1,1,1\n1840,1,1,1", "1840 in rows 2, 3"),
        ("france series.csv --cities bad.csv", "city,population,farmland_price\nA,0,1", "positive"),
        (
            "france series.csv --cities bad.csv",
            f"{','.join(CITIES)}\nA,1,1,1,1\na,1,1,1,2",
            "spelt",
        ),
        ("france bad.csv", f"{','.join(SERIES)}\n1840,100,100,1", "theta_rural begins at 100"),
        (
            "estimate series.csv --cities bad.csv --mean-radius 9 --fit rents",
            "city,population,farmland_price\nA,2,1\nB,1,1",
            "--targets",
        ),
        (
            "france series.csv --cities bad.csv",
            "city,population,farmland_price\nA,9,1\nB,5,1\nC,2,1\nD,1,1\nSpain,17,1",
            "'Spain' has the population of all",
        ),
        ("france series.csv --extension x", "", "no extension 'x'"),
        ("france series.csv --set gamma=1", "", "gamma is 1.0"),
        ("estimate series.csv --free omega", "", "omega needs a lower and a higher bound"),
        ("estimate series.csv --targets bad.csv --free a", "moment,value\nx,1", "no moment 'x'"),
        ("france series.csv --by-rent Paris", "", "needs --fit prices"),
        ("france series.csv --mean-radius 0", "", "positive number of km"),
        ("france series.csv --base-year 1700", "", "must be 1840 to 2020"),
        ("france series.csv --extension sigma-low --area-year 2000", "", "drop --area-year"),
        ("estimate series.csv --starts 1000000000", "", "--starts is 1000000000"),
        ("illustration --regions 3", "", "1 or 4 regions"),
    ],
)
def test_bad_input_is_named(run, tmp_path, words, text, message):
    (tmp_path / "bad.csv").write_text(text)
    status, said = run(*words.split())
    assert status == 2
    assert message in said
