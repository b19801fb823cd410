"""The trade model, against closed forms and against its equations in plain NumPy."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw import trade
from jaxarsw.cli.main import main

# The paper's size, which all but the smallest tests share so as to compile once.
N, J = 72, 20
EYE = np.eye(N, dtype=bool)


@pytest.fixture(scope="module")
def world():
    return trade.simulate(N, J)


@pytest.fixture(scope="module")
def today(world):
    return trade.solve(world.economy)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, out="out"):
        with pytest.raises(SystemExit) as stop:
            main(["trade", *map(str, words), "--out", out])
        return stop.value.code, "".join(capsys.readouterr())

    return run


def random_flows(seed):
    """Five countries with deficits and zeros."""
    rng = np.random.default_rng(seed)
    flows = rng.lognormal(0, 0.7, (5, 5)) * (1 + 20 * np.eye(5))
    flows[0, 3] = flows[2, 1] = 0
    return flows


def assert_clears(economy, found):
    e, make = economy, economy.sectors
    w, r, p, flows = map(np.asarray, (found.wage, found.rental, found.sector_price, found.flows))
    beta, alpha = make.value_added_share[:, None], make.labour_share[:, None]
    gamma = make.input_shares * (1 - beta.T)
    cost = (w / (alpha * beta)) ** (alpha * beta) * (r / (beta - alpha * beta)) ** (
        beta - alpha * beta
    )
    cost *= np.prod((p[:, None] / gamma[:, :, None]) ** gamma[:, :, None], axis=0)
    offers = e.technology[:, :, None] * (cost[:, :, None] * e.trade_cost) ** -e.theta
    offers[-1] *= EYE
    output, income = flows.sum(axis=2), w * e.labour + r * e.capital
    xi = 1 - e.spending_shares[-1]
    tastes = e.spending_shares[:-1] / xi * p[:-1] ** (1 - make.eta)
    final = income * np.vstack([xi * tastes / tastes.sum(axis=0), 1 - xi])
    index = (tastes.sum(axis=0) ** (1 / (1 - make.eta)) / xi) ** xi * (p[-1] / (1 - xi)) ** (1 - xi)
    for ours, theirs in [
        (p, offers.sum(axis=1) ** (-1 / e.theta)),
        (flows, offers / offers.sum(axis=1, keepdims=True) * (final + gamma @ output)[:, None]),
        (w * e.labour, (alpha * beta * output).sum(axis=0)),
        (r * e.capital, ((1 - alpha) * beta * output).sum(axis=0)),
        (found.real_income, income / index / e.labour),
        (income.sum(), e.labour.sum()),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)


def assert_change_clears(flows, costs, theta, change):
    wage = np.asarray(change.wage_ratio)
    offers = flows / flows.sum(axis=0) * (wage[:, None] * costs) ** -theta
    income = wage * flows.sum(axis=1)
    spending = income + flows.sum(axis=0) - flows.sum(axis=1)
    new = offers / offers.sum(axis=0) * spending
    np.testing.assert_allclose(change.flows, new, rtol=1e-8)
    np.testing.assert_allclose(new.sum(axis=1), income, rtol=1e-8)
    np.testing.assert_allclose(income.sum(), flows.sum(), rtol=1e-9)
    np.testing.assert_allclose(change.price_ratio, offers.sum(axis=0) ** (-1 / theta), rtol=1e-8)
    real = spending / flows.sum(axis=0) / change.price_ratio
    np.testing.assert_allclose(change.welfare_ratio, real, rtol=1e-8)


@given(st.integers(0, 10_000))
def test_any_shock_clears_in_one_sector(seed):
    rng, flows = np.random.default_rng(seed), random_flows(seed)
    costs, theta = rng.lognormal(0, 0.2, (5, 5)), rng.uniform(2, 9)
    costs[4, 0] = np.inf
    assert_change_clears(flows, costs, theta, trade.counterfactual(flows, costs, theta))
    np.testing.assert_allclose(trade.counterfactual(flows).flows, flows, rtol=1e-9)


def test_gains_equal_the_closed_form_also_near_autarky():
    flows = random_flows(0) + random_flows(0).T
    home = np.diag(flows) / flows.sum(axis=0)
    np.testing.assert_allclose(trade.gains_from_trade(flows, 5), home**-0.2 - 1, rtol=1e-9)
    linked = trade.gains_from_trade(flows, 5, sectors=trade.Sectors(0.4, 0.6))
    np.testing.assert_allclose(linked, home ** (-0.2 / 0.4) - 1, rtol=1e-9)
    # Trade is now a trillionth of output, and must still balance.
    nearly = trade.counterfactual(flows, 100.0, 6.0, deficits=0)
    foreign = np.asarray(nearly.flows) * (1 - np.eye(5))
    np.testing.assert_allclose(foreign.sum(axis=0), foreign.sum(axis=1), rtol=1e-8)
    np.testing.assert_allclose(nearly.welfare_ratio, home ** (1 / 6), rtol=1e-9)


def test_levels_and_changes_agree_in_one_sector():
    rng = np.random.default_rng(0)
    costs = 1 + rng.uniform(0.2, 1, (5, 5)) * (1 - np.eye(5))
    economy, cut = trade.Economy(rng.lognormal(size=5), costs, rng.lognormal(size=5)), costs**-0.5
    old, new = trade.solve(economy), trade.solve(economy.replace(trade_cost=costs * cut))
    change = trade.counterfactual(old.flows, cut)
    np.testing.assert_allclose(change.wage_ratio, new.wage / old.wage, rtol=1e-9)
    np.testing.assert_allclose(change.price_ratio, new.price / old.price, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_rough_worlds_clear_and_levels_and_changes_agree(world, today, seed):
    rng, e = np.random.default_rng(seed), world.economy
    costs = np.where(EYE, 1, rng.lognormal(0, 0.3, (J, N, N)))
    costs[(rng.random(costs.shape) < 0.3) & ~EYE] = np.inf
    technology = rng.lognormal(0, 2, (J, N)) * (rng.random((J, N)) > 0.1)
    technology[-1], labour, capital = rng.lognormal(0, 1, (3, N))
    new = e.replace(
        technology=e.technology * technology,
        trade_cost=e.trade_cost * costs,
        labour=e.labour * labour,
        capital=e.capital * capital,
    )
    assert_clears(new, found := trade.solve(new))
    ratios = {"technology_ratio": technology, "labour_ratio": labour, "capital_ratio": capital}
    change = trade.counterfactual(world.flows, costs, sectors=e.sectors, **ratios)
    np.testing.assert_allclose(change.welfare_ratio, labour * found.real_income / today.real_income)
    np.testing.assert_allclose(change.flows * new.labour.sum() / e.labour.sum(), found.flows, 1e-7)


def test_capital_accumulates_alike_in_levels_and_changes(world, today):
    e = world.economy
    saving = np.asarray(0.001 * e.capital / (today.income / today.price))
    wear = 0.002
    freer = e.replace(trade_cost=e.trade_cost**0.5)
    levels = trade.transition([freer] * 3, saving, wear)
    changes = trade.counterfactual_path(
        world.flows,
        3,
        wear,
        investment_rate=0.001,
        cost_ratio=e.trade_cost**-0.5,
        sectors=e.sectors,
    )
    built = (1 - wear) * e.capital + saving * levels[0].real_income * e.labour
    assert_clears(freer.replace(capital=np.asarray(built)), levels[1])
    np.testing.assert_allclose(changes[2].capital_ratio, levels[2].capital / e.capital, rtol=1e-9)
    np.testing.assert_allclose(changes[2].wage_ratio, levels[2].wage / today.wage, rtol=1e-8)


@pytest.mark.parametrize("method", ["ols", "ppml"])
def test_the_three_steps_recover_every_technology(world, method):
    e = world.economy
    # The units of real income and the order of rows are the user's.
    countries = world.countries.assign(real_income=lambda t: 7 * t.real_income)[::-1]
    fit = trade.calibrate(
        world.flows,
        countries,
        world.accounts,
        e.sectors,
        e.spending_shares,
        reference="C01",
        method=method,
    )
    np.testing.assert_allclose(fit.economy.technology, e.technology, rtol=1e-7)
    np.testing.assert_allclose(fit.gravity.fitted_trade_cost[:-1], e.trade_cost[:-1], rtol=1e-7)
    slopes = fit.gravity.coefficients["coefficient"].to_numpy().reshape(J - 1, 3)
    np.testing.assert_allclose(slopes, [[-1, 0.4, 0.2]] * (J - 1), rtol=1e-7)


def test_step_three_matches_any_income_and_noise_leaves_slopes_within_errors():
    e, flows, countries, accounts = trade.simulate(N, J, noise=0.05, seed=1)
    countries["real_income"] *= np.random.default_rng(0).lognormal(0, 0.3, N)
    fit = trade.calibrate(
        flows, countries, accounts, e.sectors, e.spending_shares, reference="C01", method="ols"
    )
    assert_clears(fit.economy, found := trade.solve(fit.economy))
    ratio = found.real_income / countries["real_income"].to_numpy()
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-8)
    table = fit.gravity.coefficients
    scores = (table["coefficient"] - [-1, 0.4, 0.2] * (J - 1)) / table["standard_error"]
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3
    assert np.log(fit.economy.technology / e.technology)[:-1].std() < 0.1


def test_convergence_finds_the_catch_up_and_undoes_it(world):
    later = trade.simulate(N, J, catch_up=0.3).economy
    trend = trade.convergence(world.economy, later)
    assert trend.coefficient == pytest.approx(-0.3, abs=1e-9)
    assert (trend.countries["last_dispersion"] < trend.countries["first_dispersion"]).all()
    assert (trend.countries["welfare_without_convergence"] > 1).all()
    grown = world.economy.replace(technology=world.economy.technology * np.arange(1, N + 1))
    none = trade.convergence(world.economy, grown).countries["welfare_without_convergence"]
    np.testing.assert_allclose(none, 1, rtol=1e-9)


def test_batched_gradients_and_a_hessian_match_finite_differences():
    flows = np.stack([random_flows(1), random_flows(2)])
    flows[1, 2] = 0  # a sector with no output

    def welfare(at):
        make = trade.Sectors(at[2], 0.6, np.array([[0.7, 0.4], [0.3, 0.6]]), eta=at[3])
        observed = flows * jax.numpy.ones_like(flows).at[0, 0, 1].set(at[4])
        change = trade.counterfactual(observed, at[0], at[1], sectors=make, tolerance=1e-13)
        return change.welfare_ratio[0] + change.wage_ratio[2]

    at, steps = np.array([0.8, 4.0, 0.85, 1.0, 1.0]), 1e-5 * np.eye(5)
    points = np.vstack([at, at * [-1, 1, 1, 1, 1], at + steps, at - steps])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(welfare)))(points)
    np.testing.assert_allclose(slopes[0], (values[2:7] - values[7:]) / 2e-5, rtol=1e-5)
    assert np.isnan(values[1])
    assert np.isnan(slopes[1]).all()
    curvature = jax.jit(lambda x: jax.jvp(jax.grad(welfare), (x,), (np.eye(5)[0],))[1])(at)
    np.testing.assert_allclose(curvature, (slopes[2] - slopes[7]) / 2e-5, rtol=1e-4)


def test_disconnected_groups_are_solved_apart():
    flows, costs = random_flows(3), np.random.default_rng(0).uniform(0.7, 1, (5, 5))
    flows[:2, 2:] = flows[2:, :2] = 0
    with pytest.warns(arsw.DataNotice, match="No trade links A, B"):
        change = trade.counterfactual(trade.Flows(flows, "ABCDE"), costs)
    assert_change_clears(flows, costs, 4, change)
    np.testing.assert_allclose(change.flows[:2].sum(), flows[:2].sum(), rtol=1e-9)
    with pytest.raises(arsw.InputError, match="links A, B"):
        trade.gravity(trade.Flows(flows, "ABCDE", covariates={"x": costs}))


def test_frames_are_matched_by_label():
    flows, costs = random_flows(4), np.random.default_rng(0).uniform(0.7, 1, (5, 5))
    expected = trade.counterfactual(flows, costs).wage_ratio
    for names in (list("ABCDE"), [840, 4, 32, 250, 8]):
        framed, cut = (pd.DataFrame(x, names, names) for x in (flows, costs))
        found = trade.counterfactual(framed.iloc[:, ::-1], cut.iloc[::-1, ::-1])
        np.testing.assert_array_equal(found.wage_ratio, expected)


def changed(row, column, value):
    flows = random_flows(0)
    flows[row, column] = value
    return pd.DataFrame(flows, list("ABCDE"), list("ABCDE"))


def two_sectors(**shares):
    flows = trade.Flows(np.stack([random_flows(1), random_flows(2) / 50]), "ABCDE", ["x", "y"])
    return trade.counterfactual(flows, sectors=trade.Sectors(0.5, **shares))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: trade.counterfactual(changed(1, 1, np.nan)), "Home sales are missing for B"),
        (lambda: trade.counterfactual(changed(1, 2, -1)), "-1 for B / C"),
        (lambda: trade.counterfactual(changed(3, slice(None), 0)), "no output in D"),
        (lambda: trade.counterfactual(changed(0, 0, 9), np.inf), "deficits of A do not add up"),
        (lambda: trade.counterfactual(changed(0, 0, 9), deficits=1), "do not add up"),
        (lambda: trade.gains_from_trade(changed(2, 2, 0)), "supply what is bought in C"),
        (lambda: trade.counterfactual(changed(4, slice(4), 0), deficits=0), "cannot balance for E"),
        (lambda: trade.counterfactual(changed(0, 0, 9), np.ones((4, 4))), r"must fit \(1, 5, 5\)"),
        (lambda: trade.counterfactual(changed(0, 0, 9), np.ones(5)), "one number, or a matrix"),
        (lambda: trade.counterfactual(changed(0, 0, 9), theta=0), "theta is 0"),
        (lambda: two_sectors(input_shares=[[0.9, 0.5], [0.0, 0.5]]), "add up to 0.9 for x"),
        (lambda: two_sectors(input_shares=[[0.5, 0.5], [0.5, 0.5]]), "is bought in y / A"),
        (lambda: two_sectors(), "need input_shares"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(arsw.InputError, match=message):
        make()


def test_failures_raise():
    with pytest.raises(arsw.ConvergenceError, match=r"residual is \d.*worst in"):
        trade.counterfactual(random_flows(0), 0.5, max_steps=1)
    with pytest.raises(arsw.ConvergenceError, match="income of A falls short of its fixed surplus"):
        trade.counterfactual(changed(0, slice(1, None), 10), 30.0)


@pytest.mark.notices("least squares on logs")
def test_real_flows_give_the_reference_coefficients_and_clear(data, run, tmp_path):
    path = data / "trade/flows.csv"
    assert run("gravity", path, "--year", 2006)[0] == 0
    table = pd.read_csv(tmp_path / "out/coefficients.csv")
    expected = [-0.853003, 0.327328, 0.204036, -0.172294, 0.122848]
    np.testing.assert_allclose(table["coefficient"], expected, atol=5e-7)
    assert set(table["observations"]) == {4692}
    with pytest.warns(arsw.DataNotice, match="rta is the same for all pairs"):
        early = trade.gravity(arsw.read_trade(path, 1986, distance_bins=[1000, 5000]), "ols")
    assert np.all(np.diff([0, *early.coefficients["coefficient"].iloc[:2]]) < 0)
    for year in (1986, 2006):
        flows = arsw.read_trade(path, year)
        costs = np.where(np.eye(69), 1, 1.3)
        assert_change_clears(flows.values, costs, 4, trade.counterfactual(flows, 1.3))


def test_the_commands_calibrate_what_they_simulate(run, tmp_path):
    assert run("simulate", "--countries", 12, "--sectors", 3, "--noise", 0, out="w")[0] == 0
    files = [f"w/{name}.csv" for name in ("flows", "countries", "sectors", "inputs")]
    for file in files:  # neither the order of rows nor flows of services matter
        table = pd.read_csv(file).sample(frac=1, random_state=0)
        table = table[table["sector"] != "Services"] if file == files[0] else table
        table.to_csv(file, index=False, sep=";", decimal=",")
    assert run("calibrate", *files, "--reference", "C01", "--eta", 2)[0] == 0
    found, truth = (
        pd.read_csv(file).set_index(["year", "sector", "country"]).sort_index()["technology"]
        for file in ("out/technology.csv", "w/truth.csv")
    )
    np.testing.assert_allclose(found, truth, rtol=1e-7)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["convergence"]["coefficient"] == pytest.approx(-0.3)


def test_the_counterfactual_command_and_its_bad_files(run, tmp_path):
    names, flows = ["=A", "$B_$", "C", "D", "E"], random_flows(0)
    pairs = pd.DataFrame(flows, names, names).stack().rename_axis(["exporter", "importer"])
    pairs = pairs.rename("trade").reset_index().query("trade > 0")
    pairs.to_csv("flows.csv", index=False)
    (tmp_path / "cut.csv").write_text("exporter,importer,cost_ratio\nC,D,0.5\nD,E,inf\n")
    status, said = run("counterfactual", "flows.csv", "--cost-ratio", "cut.csv", "--theta", 5)
    assert status == 0
    assert "2 pairs of countries have no flow" in said
    costs = np.ones((5, 5))
    costs[2, 3], costs[3, 4] = 0.5, np.inf
    found = pd.read_csv("out/countries.csv", index_col=0).loc[["'=A", *names[1:]]]
    np.testing.assert_allclose(
        found["wage_ratio"], trade.counterfactual(flows, costs, 5).wage_ratio
    )
    status, said = run("counterfactual", "flows.csv", "--cost-ratio", 0.1)
    assert (status, "--large-factors" in said) == (2, True), said
    for bad, message in [
        (pairs.drop(12), "no home sales for C"),
        (pd.concat([pairs, pairs[-1:]]), "E, E in rows 24, 25"),
        (pairs.assign(trade=pairs["trade"].mask(pairs.index == 1)), "row 3, column trade"),
        (pairs.assign(year=2000 + pairs.index % 2), "years 2000, 2001"),
        (pairs.replace("D", "F"), "cut.csv, row 3, column exporter: 'D' is not one of"),
    ]:
        bad.to_csv("bad.csv", index=False)
        status, said = run("counterfactual", "bad.csv", "--cost-ratio", "cut.csv")
        assert (status, message in said) == (2, True), said


def test_a_plain_iteration_on_wages_finds_the_same_equilibrium(world, today):
    e, make = world.economy, world.economy.sectors
    beta, alpha = make.value_added_share[:, None], make.labour_share[:, None]
    gamma, xi = make.input_shares * (1 - beta.T), 1 - e.spending_shares[-1]
    ease = e.technology[:, :, None] * e.trade_cost**-e.theta
    ease[-1] *= EYE
    shares = np.vstack([(alpha * beta).T, (beta - alpha * beta).T, gamma])
    w, r, p, output = np.ones(N), np.ones(N), np.ones((J, N)), np.outer(np.ones(J) / J, e.labour)
    for _ in range(5_000):
        log_cost = shares.T @ np.log([w, r, *p]) - (shares * np.log(shares)).sum(axis=0)[:, None]
        offers = ease * np.exp(-e.theta * log_cost)[:, :, None]
        p = offers.sum(axis=1) ** (-1 / e.theta)
        tastes = e.spending_shares[:-1] * p[:-1] ** (1 - make.eta)
        income = w * e.labour + r * e.capital
        spending = income * np.vstack([xi * tastes / tastes.sum(axis=0), 1 - xi]) + gamma @ output
        output = np.einsum("jin,jn->ji", offers, spending * p**e.theta)
        excess = shares[:2] @ output / [w * e.labour, r * e.capital]
        w, r = [w, r] * excess**0.1 * e.labour.sum() / income.sum()
        if np.abs(excess - 1).max() < 1e-11:
            break
    for ours, theirs in [(today.wage, w), (today.rental, r), (today.sector_price, p)]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
