"""Separation and absent pairs in gravity, against plain NumPy and one large linear programme."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxarsw as arsw
from jaxarsw import trade
from jaxarsw.cli.main import main
from jaxarsw.numerics.pair_regression import separated_by_effects, separated_by_regressors

N = 9
FOREIGN = ~np.eye(N, dtype=bool)


def world(seed=0):
    """Noisy flows, and symmetric distances."""
    rng = np.random.default_rng(seed)
    km = rng.uniform(100, 2500, (N, N))
    km += km.T
    return 1e5 / km * rng.lognormal(0, 0.3, (N, N)) * rng.lognormal(0, 1, (N, 1)), km


def marks(*cells):
    dummy = np.zeros((N, N))
    dummy[tuple(np.transpose(cells))] = 1
    return dummy


def table_of(flows, **columns):
    index = pd.MultiIndex.from_product([list("ABCDEFGHI")] * 2, names=["exporter", "importer"])
    columns = {name: x.ravel() for name, x in ({"trade": flows} | columns).items()}
    return pd.DataFrame(columns, index).reset_index()


def with_effects(x, ends):
    first, second = (end[:, None] == np.unique(end) for end in ends.T)
    return np.column_stack([x, first, second[:, 1:]])


def assert_is_poisson(fit, flows, covariates, used):
    """By Newton's method on every dummy."""
    x = with_effects(np.stack(covariates, axis=-1)[used], np.argwhere(used))
    y, count = flows[used], len(covariates)
    beta = np.linalg.lstsq(x, np.log(y + 1))[0]
    for _ in range(50):
        influence = np.linalg.solve(x.T * np.exp(x @ beta) @ x, x.T * (y - np.exp(x @ beta)))
        beta += influence.sum(axis=1)
    errors = np.sqrt((influence**2).sum(axis=1) * len(y) / (len(y) - x.shape[1]))
    np.testing.assert_allclose(fit.params, beta[:count], rtol=1e-6)
    np.testing.assert_allclose(fit.standard_errors, errors[:count], rtol=1e-4)
    np.testing.assert_allclose(fit.fitted[0][used], np.exp(x @ beta), rtol=1e-6)
    assert fit.summary()["observations"] == len(y)


def counts(fit):
    return {cause: count for cause, count in fit.dropped.items() if count}


ZEROS = marks((0, 4), (2, 5), (5, 6))
OTHER = marks((1, 2), (2, 1), (3, 7), (7, 3), (8, 0))
EXPORTER = np.outer(np.arange(N) == 3, np.ones(N))


@pytest.mark.parametrize(
    ("covariates", "kept"),
    [
        ({"rta": ZEROS}, []),
        ({"rta": -ZEROS * np.arange(N)}, []),
        ({"language": OTHER, "rta": OTHER + ZEROS}, [OTHER]),
        ({"rta": EXPORTER - ZEROS + 2 * EXPORTER.T}, []),
    ],
)
@pytest.mark.notices("least squares on logs", "rta is dropped")
def test_separated_zeros_and_their_covariate_are_dropped_and_counted(covariates, kept):
    flows, km = world()
    flows *= 1 - ZEROS - marks((6, 1))
    data = trade.Flows(flows, covariates={"distance": np.log(km)} | covariates)
    with pytest.warns(arsw.DataNotice) as said:
        fit = trade.gravity(data)
    text = " ".join(str(each.message) for each in said)
    assert "3 pairs whose zero trade" in text and "rta is dropped" in text
    assert counts(fit) == {"separated_pairs": 3, "covariates": 1}
    assert "separated pairs 3" in repr(fit)
    assert_is_poisson(fit, flows, [np.log(km), *kept], FOREIGN & (ZEROS == 0))
    assert not fit.fitted[0][ZEROS > 0].any()
    assert counts(trade.gravity(data, "ols")) == {"zero_pairs": 4, "covariates": 1}


def test_a_covariate_that_zeros_hold_from_both_sides_is_estimated():
    flows, km = world()
    flows, both = flows * (1 - ZEROS), ZEROS - 2 * marks((0, 4))
    fit = trade.gravity(trade.Flows(flows, covariates={"km": np.log(km), "both": both}))
    assert not counts(fit)
    assert_is_poisson(fit, flows, [np.log(km), both], FOREIGN)
    for covariates, message in [
        ({"km": km, "size": EXPORTER}, "size cannot be estimated: it does not vary"),
        ({"rta": ZEROS}, "rta varies only among pairs that must be left out"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            trade.gravity(trade.Flows(flows, covariates=covariates))


@settings(max_examples=40)
@given(st.integers(0, 10_000))
def test_the_searches_find_what_one_programme_on_every_dummy_finds(seed):
    rng = np.random.default_rng(seed)
    ends = np.argwhere(rng.random((6, 6)) < rng.uniform(0.5, 1))
    positive = rng.random(len(ends)) < rng.uniform(0.2, 0.8)

    def expected(x):
        """The most zeros that one combination can lift by 1."""
        x, zeros = with_effects(x, ends), np.sum(~positive)
        found = linprog(
            np.r_[np.zeros(x.shape[1]), -np.ones(zeros)],
            np.c_[-x[~positive], np.eye(zeros)],
            np.zeros(zeros),
            np.c_[x[positive], np.zeros((positive.sum(), zeros))],
            np.zeros(positive.sum()),
            [(None, None)] * x.shape[1] + [(0, 1)] * zeros,
        )
        return found.x[x.shape[1] :] > 0.5

    found = separated_by_effects(positive, ends)
    np.testing.assert_array_equal(found[~positive], expected(np.zeros((len(ends), 0))))
    ends = np.argwhere(np.ones((6, 6)))
    positive = (rng.random(36) < 0.4) | (ends == 0).any(axis=1)
    hidden = rng.choice([-1, 0, 1, 2], (36, 3), p=[0.04, 0.8, 0.1, 0.06]) * ~positive[:, None]
    x = np.c_[hidden, rng.integers(0, 9, 36)] @ rng.integers(-2, 3, (4, 4))
    x += rng.integers(0, 5, (6, 4))[ends[:, 0]]
    found = separated_by_regressors(positive, x * [1, 1e4, 1e-3, 0.7], ends)
    np.testing.assert_array_equal(found[~positive], expected(x))


@pytest.mark.parametrize("method", ["ols", "ppml"])
def test_the_command_uses_or_counts_every_pair(method, tmp_path):
    flows, km = world()
    flows[7, :7] = flows[7, 8] = flows[8, 1:8] = 0  # H exports nothing, and I to A alone
    flows[0, 1], km[1, 2], km[2, 3], flows[2, 3] = np.nan, np.nan, np.nan, 0
    table_of(flows, distance=km).to_csv(path := tmp_path / "flows.csv", index=False)
    with pytest.raises(SystemExit) as stop:
        main(["trade", "gravity", str(path), "--method", method, "--out", str(tmp_path)])
    summary = json.loads((tmp_path / "summary.json").read_text())
    dropped = {cause: count for cause, count in summary["dropped"].items() if count}
    assert stop.value.code == 0
    assert dropped == {"pairs_without_flow": 1, "pairs_without_covariates": 1} | (
        {"zeros_without_covariates": 1, "separated_pairs": 8}
        if method == "ppml"
        else {"zero_pairs": 16, "singleton_pairs": 1}
    )
    assert summary["coefficients"][0]["observations"] + sum(dropped.values()) == N * (N - 1)
    assert sum("leaves out" in line for line in summary["notices"]) == 4


@pytest.mark.notices("count as no trade", "no value of log_distance")
def test_absent_pairs_are_zeros_where_their_covariates_can_be_had():
    flows, km = world()
    tariff = np.random.default_rng(1).uniform(size=(N, N))
    sparse = flows * (1 - marks((0, 4), (1, 6), (6, 1)))

    def read(first, other=None, **how):
        table = table_of(sparse, **first).assign(**dict.fromkeys(how, 1))
        if other:
            table = pd.concat([table, table_of(flows, **other).assign(**how)])
        return arsw.read_trade(table.query("trade > 0"), 1, covariates=list(first))

    both = {"distance": km, "tariff": tariff}
    for how in ({"year": 2}, {"sector": 2}):
        with pytest.warns(arsw.DataNotice, match="covariates of 3 are taken"):
            data = read(both, both, **how)
        np.testing.assert_array_equal(
            data.covariates["tariff"].reshape(-1, N, N)[0][0, 4], tariff[0, 4]
        )
        # A tariff that differs by direction, and by year or sector, is never borrowed.
        with pytest.warns(arsw.DataNotice, match="3 pairs with no trade and no value of tariff"):
            fit = trade.gravity(read(both, both | {"tariff": tariff**2}, **how))
        assert counts(fit) == {"zeros_without_covariates": 3}
    assert_is_poisson(
        trade.gravity(read(both, both, year=2)), sparse, [np.log(km), tariff], FOREIGN
    )
    fit = trade.gravity(read({"distance": km}))
    assert counts(fit) == {"zeros_without_covariates": 2}
    assert_is_poisson(fit, sparse, [np.log(km)], FOREIGN & (marks((1, 6), (6, 1)) == 0))


@pytest.mark.notices("count as no trade")
def test_real_flows_without_their_zeros_give_the_estimates_with_them(data):
    table = pd.read_csv(data / "trade/flows.csv")
    # Some pairs never trade, so their rows are kept for one year.
    sparse = table.query("trade > 0 or year == 1986")
    names = ["dist", "cntg", "lang", "clny"]
    whole, found = (
        trade.gravity(arsw.read_trade(t, 2006, covariates=names)) for t in (table, sparse)
    )
    assert found.summary()["observations"] == 4692
    np.testing.assert_allclose(found.coefficients, whole.coefficients, rtol=1e-6)
