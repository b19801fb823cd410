"""Fan's model and estimators, on one simulated country of the paper's size."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import gamma
from scipy.stats import invweibull
from worker_draws import log_draws

import jaxarsw as arsw
from jaxarsw import migration
from jaxarsw.cli.main import main
from jaxarsw.migration import costs
from jaxarsw.migration.equations import choose, migration_kernels
from jaxarsw.migration.wages import shape_from_variation

SKILLS = ["low", "high"]


@pytest.fixture(scope="module")
def made():
    return migration.simulate()


def ces(first, second, weight, rho):
    terms = np.array([(1 - weight) * first ** (1 - rho), weight * second ** (1 - rho)])
    return terms.sum(axis=0) ** (1 / (1 - rho)), terms / terms.sum(axis=0)


def assert_clears(e, found):
    p, size = e.params, len(e.names)
    prices, flows = np.asarray(found.sector_price), np.asarray(found.flows)
    wages = np.column_stack([found.wage, found.world_wage])
    index = np.prod(prices ** e.consumption[:, None], axis=0)
    shape = np.array([p.shape_low, p.shape_high])[:, None, None]
    epsilon = shape / (1 - p.rho)
    value = (e.amenity * (wages / index)[:, :-1])[:, None] / np.exp(e.log_migration_cost)
    shares = value**epsilon / (value**epsilon).sum(axis=2, keepdims=True)
    movers = e.origin[:, :, None] * shares
    units = (movers * gamma(1 - 1 / shape) * shares ** (-1 / epsilon)).sum(axis=1)
    bills = wages * np.column_stack([units, e.world_labour])

    skilled_price, (capital, high) = ces(prices[2], wages[1], e.weights[1], p.rho_kh)
    factor_price, (low, skilled) = ces(wages[0], skilled_price, e.weights[0], p.rho_lkh)
    cost = factor_price ** e.value_added[:, None] * np.exp(e.inputs.T @ np.log(prices))
    tau = np.ones((4, size + 1, size + 1))
    tau[:, :-1, :-1] = np.exp(e.log_trade_cost)
    tau[:3, :-1, -1] = tau[:3, -1, :-1] = np.exp(np.add.outer(e.log_border_cost, e.log_port_cost))
    tau[3] = np.where(np.eye(size + 1), 1, np.inf)
    offers = np.asarray(e.technology)[:, :, None] * (cost[:, :, None] * tau) ** -p.theta
    output = flows.sum(axis=2)
    added = e.value_added @ output
    spending = e.inputs @ output + np.outer(e.consumption, bills.sum(axis=0))
    spending[2] += skilled * capital * added
    for ours, theirs in [
        (prices, offers.sum(axis=1) ** (-1 / p.theta)),
        (flows, offers / offers.sum(axis=1, keepdims=True) * spending[:, None]),
        (bills, [low * added, skilled * high * added]),
        (found.workers, movers.sum(axis=1)),
        (found.earnings * found.workers, bills[:, :-1]),
        (found.real_wage, (wages / index)[:, :-1]),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_markets_clear_with_trade_and_in_autarky(made, seed):
    rng, e = np.random.default_rng(seed), made.economy
    technology = e.technology * rng.lognormal(0, seed, e.technology.shape)
    technology[0, :20] = 0
    params = e.params.replace(theta=rng.uniform(3, 8), rho=rng.uniform(0, 0.6))
    e = e.replace(technology=technology, params=params)
    opening = migration.opening(e)
    assert_clears(e, opening.trade)
    assert_clears(e.replace(log_border_cost=np.full(3, np.inf)), opening.autarky)
    assert not opening.autarky.flows[:, -1, :-1].any()


def test_ports_gain_most_and_draw_people(made):
    bands = migration.opening(made.economy).by_distance()
    assert bands["real_wage_low_ratio"].is_monotonic_decreasing
    assert bands["population_ratio"].iloc[0] > 1 > bands["population_ratio"].iloc[-1]


def test_choices_match_simulated_correlated_draws():
    params, rng, count = migration.Params(shape_low=6, rho=0.5), np.random.default_rng(0), 400_000
    # A common positive stable factor of index 1/2, times independent draws, has Fan's distribution.
    common = 1 / (2 * rng.normal(size=(count, 1)) ** 2)
    draws = (common / rng.exponential(size=(count, 3))) ** (1 / 12)
    value, cost = np.array([1.0, 1.2, 1.1]), np.array([1.0, 1.25, 1.05])
    best = (draws * value / cost).argmax(axis=1)
    kernels = migration_kernels(np.log(cost) * np.ones((2, 3, 1)), params)
    found = choose(np.log([value, value]), kernels, np.array([[1.0, 0, 0]] * 2), params)
    np.testing.assert_allclose(found.workers[0], np.bincount(best) / count, rtol=0.01)
    units = np.bincount(best, draws[np.arange(count), best]) / count
    np.testing.assert_allclose(found.efficiency[0], units, rtol=0.01)
    np.testing.assert_allclose(found.utility[0, 0], (draws * value / cost).max(1).mean(), rtol=0.01)


def test_wages_give_the_dispersion(made):
    table = migration.dispersion(made.wages).loc[SKILLS]
    assert np.all(abs(table["shape"] - [2.5, 2.73]) < 3 * table["standard_error"])
    assert table["standard_error"].max() < 0.05
    mean, variance = invweibull.stats(2.73)
    assert shape_from_variation(variance / mean**2) == pytest.approx(2.73, rel=1e-10)


@pytest.mark.notices("left out of the estimate")
def test_the_survey_gives_rho(made):
    found = migration.correlation(made.wages)
    assert np.all(abs(found["rho"] - 0.36) < 3 * found["standard_error"])
    assert found.at["both", "standard_error"] < 0.02


def counted_outcomes(economy, opening, each=400):
    """Ratios by region, from workers who take their draws to their best region in each world."""
    rng, size = np.random.default_rng(0), len(economy.names)
    workers, pay = np.zeros((2, 2, 2, size))
    for skill, epsilon in enumerate(np.asarray(economy.params.epsilon)):
        for origin in range(size):
            draws = log_draws(rng, (each, size), epsilon, 0.36)
            for at, found in enumerate((opening.autarky, opening.trade)):
                value = economy.amenity[skill] * np.asarray(found.real_wage)[skill]
                best = (draws + np.log(value) - economy.log_migration_cost[skill, origin]).argmax(1)
                wage = np.asarray(found.wage)[skill, best] * np.exp(draws[np.arange(each), best])
                workers[at, skill] += np.bincount(best, None, size) * economy.origin[skill, origin]
                pay[at, skill] += np.bincount(best, wage, size) * economy.origin[skill, origin]
    people, (low, high) = workers.sum(axis=1), (pay / workers)[1] / (pay / workers)[0]
    return {"population_ratio": people[1] / people[0], "earnings_premium_ratio": high / low}


def test_the_port_regressions_of_individual_workers_are_the_models(made):
    opening = migration.opening(made.economy)
    regions = made.country.regions.assign(**counted_outcomes(made.economy, opening))
    regions.loc["R007", "population_ratio"] = np.nan
    with pytest.warns(arsw.DataNotice, match="no population_ratio.*R007"):
        table = migration.port_regressions(made.country.replace(regions=regions), opening)
    assert np.all(abs(table["data"] - table["model"]) < table["standard_error"])
    np.testing.assert_allclose(table["data"]["population"], table["model"]["population"], rtol=0.15)
    assert list(table["regions"]) == [340, 340, 339, 339]

    km = made.country.km[:, regions["port"] == 1].min(axis=1) / 1000
    coastal = regions.groupby("province")["port"].transform("max")
    dummies, one = pd.get_dummies(regions["province"]).to_numpy(float), np.ones(340)
    designs = [np.c_[coastal, one], np.c_[km, one], np.c_[km, one], np.c_[km, dummies]]
    for ((outcome, _), row), x in zip(table.iterrows(), designs, strict=True):
        y = 100 * np.log(regions[f"{outcome}_ratio"].to_numpy())
        x, members, y = (each[np.isfinite(y)] for each in (x, dummies, y))
        beta = np.linalg.lstsq(x, y)[0]
        sums = (np.linalg.pinv(x)[0] * (y - x @ beta)) @ members
        np.testing.assert_allclose(row.iloc[:2], [beta[0], np.sqrt(sums @ sums * 30 / 29)])


def test_the_port_regressions_match_regions_by_name_and_name_what_they_lack(made):
    opening, country = migration.opening(made.economy), made.country
    alone = migration.port_regressions(country, opening)
    assert alone[["data", "standard_error"]].isna().all(axis=None) and alone["model"].notna().all()
    turned = migration.Country(country.regions[::-1], country.km[::-1, ::-1])
    pd.testing.assert_frame_equal(migration.port_regressions(turned, opening), alone)
    with pytest.warns(arsw.DataNotice, match="no regression on coastal_province"):
        migration.port_regressions(country.replace(regions=country.regions.assign(port=1)), opening)
    regions = country.regions.assign(earnings_premium_ratio=np.linspace(1, 2, 340))
    first = regions["province"].isin(regions["province"].unique()[:4])
    for changes, message in [
        ({"port": 1 * (regions.index == "R001")}, "only one province apart"),
        ({"earnings_premium_ratio": regions["earnings_premium_ratio"].where(first)}, "is 4, where"),
    ]:
        with pytest.warns(arsw.DataNotice) as said:
            found = migration.port_regressions(
                country.replace(regions=regions.assign(**changes)), opening
            )
        assert message in str([each.message for each in said])
        assert np.isnan(found["standard_error"].iloc[0])
    with pytest.raises(arsw.InputError, match=r"population_ratio is -0\.1 for R001"):
        growth = country.regions.assign(population_ratio=-0.1)
        migration.port_regressions(country.replace(regions=growth), opening)


def test_the_estimators_and_the_inversion_recover_the_truth(made):
    country, _, truth, expected = made
    fits = {skill: migration.estimate_migration_costs(country, skill) for skill in SKILLS}
    trade = migration.estimate_trade_costs(country)
    for name, fit in (fits | {"trade": trade}).items():
        np.testing.assert_allclose(fit.coefficients, expected[name], atol=1e-7)
    np.testing.assert_allclose(trade.border_costs, truth.log_border_cost, rtol=1e-7)
    levels = np.exp(np.log(migration.solve(truth).sector_price[:3, :-1]).mean(axis=1))
    ratio = (
        migration.invert(country, trade, fits, price_levels=levels).to_frame() / truth.to_frame()
    )
    ratio[["amenity_low", "amenity_high"]] /= ratio[["amenity_low", "amenity_high"]].iloc[0]
    np.testing.assert_allclose(ratio, 1, rtol=1e-5)


def test_flows_with_many_zeros_are_refused_unless_accepted(made):
    table = made.country.migrants
    least = table["workers"][table["skill"] == "low"].quantile(0.2)
    country = made.country.replace(migrants=table[table["workers"] > least])
    with pytest.raises(arsw.InputError, match=r"20% of the flows.*as_listed=True"):
        migration.estimate_migration_costs(country, "low")
    with pytest.warns(arsw.DataNotice, match="are zero or missing"):
        fit = migration.estimate_migration_costs(country, "low", as_listed=True)
    np.testing.assert_allclose(fit.coefficients, made.costs["low"], atol=1e-7)


@pytest.mark.notices("Wages are rescaled")
def test_any_inversion_returns_its_data_and_units_change_no_ratio(made):
    rng, regions = np.random.default_rng(0), made.country.regions.copy()
    rough = regions.filter(regex="^(output|wage|capital)").columns
    regions[rough] *= rng.lognormal(0, 0.2, regions[rough].shape)
    regions.loc[["R001", "R002"], "output_capital"] = 0
    country = made.country.replace(regions=regions.assign(service_price=rng.lognormal(0, 0.2, 340)))
    country = country.replace(sectors=country.sectors.assign(openness=0.3))
    given = made.costs["trade"], dict(1.2 * made.costs[SKILLS])
    economy = migration.invert(country, *given)
    assert_clears(jax.device_get(economy), found := migration.solve(economy))
    output = regions.filter(like="output").to_numpy().T
    np.testing.assert_allclose(found.flows[:3, :-1].sum(axis=2), output, rtol=1e-8)
    np.testing.assert_allclose(found.workers, regions.filter(like="workers").T, rtol=1e-8)
    np.testing.assert_allclose(found.sector_price[3, :-1], country.regions["service_price"])
    premium = found.earnings[1] / found.earnings[0]
    np.testing.assert_allclose(premium, regions["wage_high"] / regions["wage_low"], rtol=1e-8)

    regions = country.regions.copy()
    regions[regions.filter(regex="^(output|workers|origin)").columns] *= 1e6
    rescaled = country.replace(regions=regions, world_output=1e6 * country.world_output)
    other = migration.invert(rescaled, *given, price_levels=[3, 0.1, 50])
    tables = (migration.opening(each).to_frame().filter(like="ratio") for each in (economy, other))
    np.testing.assert_allclose(*tables, rtol=1e-7)


def test_implicit_jacobians_match_finite_differences(made):
    params, direction = migration.Params(), np.random.default_rng(0).normal(size=8)
    for problem, size in (
        (costs.TradeProblem.of(made.country, params), 1580),
        (costs.MigrationProblem.of(made.country, params, "high"), 10_200),
    ):
        (_, jacobian), (up, _), (down, _) = (
            costs.log_predictions(problem, np.arange(size), 0.5 + step * direction)
            for step in (0, 1e-5, -1e-5)
        )
        np.testing.assert_allclose(jacobian @ direction, (up - down) / 2e-5, rtol=1e-5, atol=1e-6)


def test_the_gradient_of_the_equilibrium_matches_finite_differences(made):
    def shocked(at, e):
        params = e.params.replace(theta=at[1], rho_kh=at[2], shape_high=at[3])
        return e.replace(log_border_cost=at[0] * e.log_border_cost, params=params)

    def premium(at, e):
        found = migration.solve(shocked(at, e), tolerance=1e-13)
        return found.skill_premium[0] + found.population[1]

    at, e = np.array([1.0, 4.0, 0.67, 2.73]), made.economy
    slopes = [(premium(at + h, e) - premium(at - h, e)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(premium))(at, e), slopes, rtol=1e-5)


def test_the_command_finds_noisy_costs_within_their_errors(tmp_path, monkeypatch, capsys):
    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(["migration", *map(str, words)])
        return stop.value.code, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    assert run("simulate", "--out", ".")[0] == 0
    world = json.loads((tmp_path / "summary.json").read_text())
    files = [f"{name}.csv" for name in ("regions", "distances", "sectors", "trade", "migrants")]
    words = ["estimate", *files, "--world-output", world["world_output"], "--out", "out"]
    assert run(*words, "--world-capital-share", world["world_capital_share"])[0] == 0
    found = pd.read_csv("out/costs.csv", index_col=[0, 1])
    truth = pd.read_csv("truth.csv", index_col=0).unstack()
    scores = (found["coefficient"] - truth.to_numpy()) / found["standard_error"]
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.5
    assert len(pd.read_csv("out/regions.csv")) == 340

    pd.read_csv("regions.csv").assign(population_ratio=1.1).to_csv("regions.csv", index=False)
    migrants = pd.read_csv("migrants.csv").iloc[2:]
    migrants.loc[5, "workers"] = 0
    migrants.to_csv("migrants.csv", index=False)
    assert run(*words, "--wages", "wages.csv")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["low"]["dropped"] == {"zero_flows": 1, "missing_flows": 2}
    assert summary["parameters"]["rho"] == summary["correlation"]["both"]["rho"] != 0.36
    slopes = pd.read_csv("out/port_regressions.csv")
    np.testing.assert_allclose(slopes["data"], [np.nan, np.nan, 0, 0], atol=1e-9)

    pd.read_csv("trade.csv").eval("trade = trade / 100").to_csv("tiny.csv", index=False)
    pd.read_csv("wages.csv").drop(columns="stay_share").to_csv("wages.csv", index=False)
    status, said = run(*words, "--wages", "wages.csv")
    assert status == 2 and "--random-moves" in said
    # With either way out, the command gets as far as the next mistake.
    for way in (["--random-moves"], ["--set", "rho=0.3"]):
        assert (
            "The total of"
            in run(*words[:4], "tiny.csv", *words[5:], "--wages", "wages.csv", *way)[1]
        )

    for file, damage, message in [
        ("distances.csv", lambda t: t[1:], "no row for R001 and R002"),
        ("sectors.csv", lambda t: t.assign(services=0.3), "add up to 1.2 for agriculture"),
        ("regions.csv", lambda t: t.assign(port=0), "No region is a port"),
        (
            "regions.csv",
            lambda t: t.assign(output_capital=0),
            "no output of traded goods in capital",
        ),
        ("trade.csv", lambda t: t.assign(trade=t.trade / 1000), "times regions' output"),
        ("regions.csv", lambda t: t.assign(exports=t.exports * 1000), "what openness implies"),
        ("trade.csv", lambda t: t.replace("P03", "Q"), "column origin: 'Q' is not one of"),
    ]:
        before = (tmp_path / file).read_bytes()
        damage(pd.read_csv(file)).to_csv(file, index=False)
        status, said = run(*words)
        assert (status, message in said) == (2, True), said
        (tmp_path / file).write_bytes(before)


def test_what_cannot_be_estimated_is_named(made):
    country = made.country
    with pytest.raises(arsw.InputError, match="below its net trade"):
        migration.estimate_trade_costs(
            country.replace(sectors=country.sectors.assign(openness=1e-4))
        )
    with pytest.raises(arsw.InputError, match="total of migrants is 100 times workers_low"):
        scaled = country.migrants.assign(workers=100 * country.migrants["workers"])
        migration.estimate_migration_costs(country.replace(migrants=scaled), "low")
    with pytest.raises(arsw.InputError, match="too small"):
        migration.estimate_trade_costs(country.replace(world_output=1.0))
    with pytest.raises(arsw.InputError, match=r"pin down the effect of .*cultural_distance"):
        twin = country.replace(cultural_distance=country.terms["border"])
        migration.estimate_migration_costs(twin, "low")
    with pytest.raises(arsw.ConvergenceError, match="did not converge"):
        migration.estimate_migration_costs(country, "low", max_steps=2)
    with pytest.raises(arsw.ConvergenceError, match="worst in"):
        migration.solve(made.economy, max_steps=1)


def test_a_plain_iteration_on_wages_finds_the_same_equilibrium(made):
    e, p, size = made.economy, made.economy.params, len(made.economy.names) + 1
    shape = np.array([[p.shape_low], [p.shape_high]])
    epsilon = shape / (1 - p.rho)
    tau = np.ones((4, size, size))
    tau[:, :-1, :-1] = np.exp(e.log_trade_cost)
    tau[:3, :-1, -1] = tau[:3, -1, :-1] = np.exp(np.add.outer(e.log_border_cost, e.log_port_cost))
    tau[3] = np.where(np.eye(size), 1, np.inf)
    ease, go = tau**-p.theta, np.exp(-epsilon[:, :, None] * e.log_migration_cost)
    suited = go * np.exp(e.log_migration_cost)

    def out_of(values, matrices):
        return (values[:, None] @ matrices)[:, 0]

    wages, prices = np.ones((2, size)), np.ones((4, size))
    output = np.outer(np.ones(4), e.normal_income)
    for _ in range(5_000):
        skilled_price, (capital, high) = ces(prices[2], wages[1], e.weights[1], p.rho_kh)
        factor_price, (low, skilled) = ces(wages[0], skilled_price, e.weights[0], p.rho_lkh)
        cost = factor_price ** e.value_added[:, None] * np.exp(e.inputs.T @ np.log(prices))
        supply = e.technology * cost**-p.theta
        prices = out_of(supply, ease) ** (-1 / p.theta)
        value = e.amenity * (wages / np.exp(e.consumption @ np.log(prices)))[:, :-1]
        access = out_of(value**epsilon, go.mT)
        arrivals = out_of(e.origin * access ** (1 / epsilon - 1), suited)
        units = gamma(1 - 1 / shape) * value ** (epsilon - 1) * arrivals
        bills = wages * np.column_stack([units, e.world_labour])
        spending = e.inputs @ output + np.outer(e.consumption, bills.sum(axis=0))
        spending[2] += skilled * capital * (e.value_added @ output)
        output = supply * out_of(spending * prices**p.theta, ease.mT)
        excess = np.array([low, skilled * high]) * (e.value_added @ output) / bills
        wages = wages * excess**0.1 * (e.normal_income.sum() / bills.sum()) ** 0.1
        if np.abs(excess - 1).max() < 1e-11:
            break
    found, workers = migration.solve(e), value**epsilon * out_of(e.origin / access, go)
    np.testing.assert_allclose(found.workers, workers, rtol=1e-7)
    np.testing.assert_allclose(found.real_wage, value / e.amenity, rtol=1e-7)
    np.testing.assert_allclose(found.wage, wages[:, :-1], rtol=1e-7)
