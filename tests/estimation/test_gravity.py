"""Gravity against regressions on dummies in plain NumPy, and against Germany's estimates."""

import json

import numpy as np
import pandas as pd
import pytest
from hard_commuting import regional_commuting
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.estimation.gravity import commutes
from jaxarsw.numerics import pair_regression

IDS = [f"0600140010010{n:02}" for n in range(12)]
METHODS = ["ols", "ppml"]


@pytest.fixture
def town():
    """Flows with zeros, and asymmetric times with unreachable pairs."""
    rng = np.random.default_rng(0)
    minutes = rng.uniform(2, 70, (12, 12))
    minutes[[0, 3], [5, 2]] = np.inf
    pull = np.exp(4 + rng.normal(0, 0.5, (12, 1)) + rng.normal(0, 0.5, 12) - 0.08 * minutes)
    return rng.poisson(pull).astype(float), minutes


def tidy(matrix, name):
    wide = pd.DataFrame(matrix, pd.Index(IDS, name="from_id"), pd.Index(IDS, name="to_id"))
    return wide.stack().rename(name).reset_index()


def with_dummies(flows, minutes, method):
    """The coefficient, its clustered and HC1 errors and the count, by Newton on every dummy."""
    home, work = np.nonzero(np.isfinite(minutes) & ((flows > 0) | (method == "ppml")))
    dummies = [end[:, None] == np.unique(end) for end in (home, work)]
    x = np.column_stack([minutes[home, work], dummies[0], dummies[1][:, 1:]])
    y = flows[home, work]
    beta = np.linalg.lstsq(x, np.log(y + (method == "ppml")))[0]
    for _ in range(30):
        weight = np.exp(x @ beta) if method == "ppml" else np.ones(len(y))
        residual = y - weight if method == "ppml" else np.log(y) - x @ beta
        influence = np.linalg.solve(x.T * weight @ x, x.T * residual)
        beta += influence.sum(axis=1)
    same_home, same_work = (end[:, None] == end for end in (home, work))
    own, places = influence[0], min(len(set(home)), len(set(work)))
    shared = max(own @ same @ own for same in (same_home | same_work, same_home, same_work))
    variances = shared * places / (places - 1), own @ own * len(y) / (len(y) - x.shape[1])
    return beta[0], *np.sqrt(variances), len(y)


FIGURES = ("coefficient", "standard_error", "robust_standard_error", "observations")


def figures(fit):
    return pytest.approx(tuple(getattr(fit, name) for name in FIGURES), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.notices("neither a travel time", "least squares takes logs")
def test_every_form_of_input_matches_dummies(town, method):
    flows, minutes = town
    counts, times = tidy(flows, "commuters"), tidy(minutes, "travel_time")
    listed = counts[counts.commuters > 0].sample(frac=1, random_state=0)
    ones = np.ones(12)
    for arguments, options in [
        ((flows, minutes), {}),
        ((flows * 1e-9, minutes), {}),
        ((counts.merge(times),), {}),
        ((listed, times), {}),
        ((listed, minutes), {"ids": IDS}),
        ((listed, arsw.City(ones, ones, ones, ones, minutes, IDS)), {}),
        ((pd.DataFrame(flows, IDS, IDS).iloc[::-1], pd.DataFrame(minutes, IDS, IDS)), {}),
    ]:
        fit = arsw.gravity(*arguments, method=method, **options)
        assert with_dummies(flows, minutes, method) == figures(fit)


@settings(max_examples=5)
@given(st.floats(0.01, 0.2), st.integers(0, 1000), st.sampled_from(METHODS))
def test_exact_flows_give_nu(nu, seed, method):
    rng = np.random.default_rng(seed)
    minutes = rng.uniform(1, 60, (8, 8))
    flows = np.exp(rng.normal(size=(8, 1)) + rng.normal(size=8) - nu * minutes)
    assert arsw.gravity(flows, minutes, method=method).nu == pytest.approx(nu, rel=1e-7)


def test_a_destination_with_only_zeros_is_dropped_and_counted(town):
    flows, minutes = town
    flows[:, 4] = 0
    with pytest.warns(arsw.DataNotice, match=f"Workplaces with only zero.*1 in all: {IDS[4]}"):
        fit = arsw.gravity(flows, minutes, method="ppml", ids=IDS)
    assert {name: n for name, n in fit.dropped.items() if n} == {
        "workplaces_with_only_zeros": 1,
        "zero_pairs": 12,
    }
    minutes[:, 4] = np.inf
    assert with_dummies(flows, minutes, "ppml") == figures(fit)


def test_zeros_between_groups_that_exchange_nobody_are_dropped_and_counted(town):
    flows, minutes = town
    flows += np.isfinite(minutes)
    flows[:6, 6:] = flows[6:, :6] = 0
    # With zeros both ways, each group's effects are held by the other's.
    both = arsw.gravity(flows, minutes, method="ppml")
    assert not any(both.dropped.values()) and with_dummies(flows, minutes, "ppml") == figures(both)
    minutes[6:, :6] = np.inf
    with pytest.warns(arsw.DataNotice, match="36 pairs with no commuters.*separation"):
        fit = arsw.gravity(flows, minutes, method="ppml")
    assert {name: n for name, n in fit.dropped.items() if n} == {"separated_pairs": 36}
    minutes[:6, 6:] = np.inf
    apart = arsw.gravity(flows, minutes, method="ppml")
    assert tuple(getattr(apart, name) for name in FIGURES) == figures(fit)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.notices("are dropped")
def test_every_row_is_used_or_counted(town, method):
    flows, minutes = town
    flows[0, 5], flows[3, 2], flows[2, 2], flows[8], minutes[6, 1:] = 0, 4, np.nan, 0, np.nan
    pairs = tidy(flows, "commuters").assign(travel_time=minutes.ravel())
    with pytest.warns(arsw.DataNotice, match="neither a travel time nor commuters"):
        fit = arsw.gravity(pairs, method=method)
    assert fit.observations + sum(n for name, n in fit.dropped.items() if "pairs" in name) == 144


@pytest.mark.parametrize("weight", [1, 40, 37.5])
@pytest.mark.notices("are dropped")
def test_a_table_that_has_lost_its_zeros_is_refused(weight):
    rng = np.random.default_rng(0)
    minutes = rng.uniform(2, 70, (30, 30))
    flows = weight * rng.poisson(np.exp(3 - 0.1 * minutes))
    whole = arsw.gravity(flows, minutes)
    assert abs(whole.nu - 0.1) < 3 * whole.standard_error
    blank = np.where(flows > 0, flows, np.nan)
    for cut in (flows, np.where(flows > 0, minutes, np.inf)), (blank, minutes):
        with pytest.raises(arsw.InputError, match=r"Without its zeros.*as_listed=True"):
            arsw.gravity(*cut)
        assert arsw.gravity(*cut, as_listed=True).nu < 0.09
    # Times that end where commuting is still frequent lose no zeros.
    near = arsw.gravity(flows, np.where(minutes < 12, minutes, np.inf))
    assert abs(near.nu - 0.1) < 3 * near.standard_error


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.notices("least squares takes logs")
def test_the_slope_between_zones_ignores_those_who_stay(town, method):
    flows, minutes = town
    apart = with_dummies(flows, np.where(np.eye(12), np.inf, minutes), method)
    fit = arsw.gravity(flows + 500 * np.eye(12), minutes, method=method)
    assert (-fit.nu_between_zones, fit.standard_error_between_zones) == pytest.approx(apart[:2])
    assert f"{apart[0]:.6f}" in str(fit) and abs(fit.nu / fit.nu_between_zones - 1) > 0.05
    with pytest.warns(arsw.DataNotice, match="Nobody works in their own zone"):
        fit = arsw.gravity(flows * (1 - np.eye(12)), minutes, method=method)
    assert apart == figures(fit) and fit.dropped["own_zone_pairs"] == 12


def test_four_zones_are_not_clustered(town):
    flows, minutes = (matrix[6:10, 6:10] for matrix in town)
    with pytest.warns(arsw.DataNotice, match="too few to cluster by"):
        fit = arsw.gravity(flows + 1, minutes)
    robust = with_dummies(flows + 1, minutes, "ppml")[2]
    assert not fit.clustered and fit.standard_error == pytest.approx(robust)


@pytest.mark.parametrize("seed", [23, 27, 37, 41, 46, 56, 110, 139])
def test_poisson_finds_the_maximum_when_a_few_commute_very_far(seed):
    """There, fitted flows match the sums by home and by workplace, and the total minutes."""
    flows, minutes = regional_commuting(seed)
    ends, hours = np.argwhere(minutes > 0), minutes.reshape(-1, 1) / 60
    fit = pair_regression.fit_poisson(flows.ravel(), hours, ends)
    design = np.column_stack([hours, *np.eye(len(flows))[ends.T]])
    np.testing.assert_allclose(np.exp(fit.log_fitted) @ design, flows.ravel() @ design, rtol=1e-7)
    coefficients = np.linalg.lstsq(design, fit.log_fitted)[0]
    np.testing.assert_allclose(design @ coefficients, fit.log_fitted, atol=1e-7)
    assert arsw.gravity(flows, minutes).coefficient == pytest.approx(coefficients[0] / 60, rel=1e-7)


@pytest.mark.notices("are dropped")
def test_unusable_pairs_are_dropped_and_counted(town):
    flows, minutes = town
    flows += 1
    flows[1, 1], minutes[6, 1:] = np.nan, np.inf
    fit = arsw.gravity(flows, minutes, method="ols")
    assert fit.dropped == {
        "pairs_without_time": 13,
        "pairs_without_flow": 1,
        "zero_pairs": 0,
        "singleton_pairs": 1,
    }
    minutes[6] = minutes[1, 1] = np.inf
    assert with_dummies(flows, minutes, "ols") == figures(fit)


def test_a_poisson_fit_out_of_steps_is_an_error(town, monkeypatch):
    monkeypatch.setattr(pair_regression, "MAX_STEPS", 2)
    with pytest.raises(arsw.ConvergenceError, match="Poisson"):
        arsw.gravity(*town, method="ppml")


@pytest.mark.parametrize("method", METHODS)
def test_what_cannot_be_estimated_is_refused(town, method, monkeypatch):
    flows, minutes = town
    counts = tidy(flows, "commuters")
    for arguments, message in [
        ((flows, np.add.outer(np.arange(12), np.arange(12))), "does not vary"),
        ((np.eye(12), minutes), "does not vary"),
        ((1 + flows[:2, :2], minutes[:2, :2]), "too few"),
        ((0 * flows, minutes), "No pair has both"),
        ((-flows, minutes), "negative"),
        ((flows[1:], minutes), "shape"),
        ((counts,), "one column travel_time"),
        ((counts, minutes), "ids that travel_time lacks"),
        ((pd.concat([counts, counts]).assign(travel_time=1),), "duplicate pairs"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            arsw.gravity(*arguments, method=method)
    monkeypatch.setattr(commutes, "MAX_PAIRS", 100)
    with pytest.raises(arsw.InputError, match="limit"):
        arsw.gravity(*town, method=method)


def run(flows, minutes, method, out):
    with pytest.raises(SystemExit) as stop:
        main(["gravity", str(flows), str(minutes), "--method", method, "--out", str(out)])
    assert stop.value.code == 0
    summary = json.loads((out / "summary.json").read_text())
    return tuple(summary[name] for name in FIGURES)


def test_the_command_reads_lodes(town, tmp_path):
    flows, minutes = town
    flows[7], flows[:, 7] = 0, 0
    lodes = tidy(flows, "S000").rename(columns={"from_id": "h_geocode", "to_id": "w_geocode"})
    lodes = lodes.query("S000 > 0")[["w_geocode", "h_geocode", "S000"]].assign(SA01=1)
    lodes.to_csv(tmp_path / "od.csv.gz", index=False)
    short = [int(name) for name in IDS]
    pd.DataFrame(minutes, short, short).iloc[::-1].to_csv(tmp_path / "minutes.csv")
    found = run(tmp_path / "od.csv.gz", tmp_path / "minutes.csv", "ppml", tmp_path)
    minutes[7], minutes[:, 7] = np.inf, np.inf
    assert found == pytest.approx(with_dummies(flows, minutes, "ppml"), rel=1e-5)


@pytest.mark.notices("no time to themselves", "are unreachable", "have no travel time")
def test_files_gain_no_invented_pairs(town, tmp_path):
    flows, minutes = town
    files = tmp_path / "flows.csv", tmp_path / "minutes.csv"
    pd.DataFrame(flows, IDS, IDS).to_csv(files[0])
    tidy(minutes, "travel_time").query("from_id != to_id").to_csv(files[1], index=False)
    fit = arsw.gravity(arsw.read_flows(*files), method="ppml")
    np.fill_diagonal(minutes, np.inf)
    assert with_dummies(flows, minutes, "ppml") == figures(fit)

    for rows, message in [("{0},{0},-1", "row 2, column flow"), ("{0},X,1", "not among.*X")]:
        files[0].write_text(f"from_id,to_id,flow\n{rows.format(IDS[0])}\n")
        with pytest.raises(arsw.InputError, match=message):
            arsw.read_flows(*files)
    np.savetxt(files[1], np.ones((12, 12)), delimiter=",")
    with pytest.raises(arsw.InputError, match="ids in its first row"):
        arsw.read_flows(*files)


@pytest.mark.parametrize(
    ("method", "expected"),
    [("ols", (-0.08788159, 0.00038719, 9894)), ("ppml", (-0.08615526, 0.00053108, 10473))],
)
def test_germany(data, tmp_path, method, expected):
    """The Poisson error is from Newton's method on every dummy, run to convergence.

    pyfixest's default tolerance stops with weights that are a step old, and gives 0.00053106.
    """
    found = run(data / "germany/flows.csv", data / "germany/minutes.csv", method, tmp_path)
    assert (found[0], *found[2:]) == pytest.approx(expected, abs=1e-8)


def test_the_defaults_on_rhode_island(data):
    folder = data / "rhode_island"
    fit = arsw.gravity(arsw.read_flows(folder / "flows.csv.gz", folder / "minutes.csv.gz"))
    assert (fit.nu, fit.standard_error) == pytest.approx((0.0502, 0.0016), abs=5e-5)


@pytest.mark.parametrize(("name", "slope"), [("stalls", -0.128423), ("crashes", -0.098408)])
@pytest.mark.notices("too few to cluster by")
def test_tables_that_defeat_reweighted_least_squares(data, name, slope):
    path = data.parent / f"faults/inputs/ppml_{name}.csv"
    assert arsw.gravity(arsw.read_flows(path, path)).coefficient == pytest.approx(slope, abs=5e-7)
