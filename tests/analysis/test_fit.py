"""The fit of the model, and the weight of observed flows."""

import jax
import numpy as np
import pandas as pd
import pytest
from four_blocks import command
from scipy.sparse import coo_array

import jaxarsw as arsw
from jaxarsw.analysis.commutes import fitted_commutes
from jaxarsw.analysis.fit import BAND_ROWS
from jaxarsw.city.inversion.from_flows import most_likely_weight
from jaxarsw.io.results.runs import read_run
from jaxarsw.numerics.kernels.costs import HostMatrix, OnHost

pytestmark = pytest.mark.notices(
    "Cross-validation over", "flows are thin", "taken from the flows", "nu is 0"
)

WAGES, FLOWS, FLOOR = (
    f"{name}, standard deviation of logs" for name in ("Wages", "Commuters", "Floor space")
)


def drawn(base, people, pair_spread=0.0, seed=0):
    rng = np.random.default_rng(seed)
    flows = np.asarray(base.commuting_flows()) * rng.lognormal(0, pair_spread, (base.size,) * 2)
    return rng.poisson(people * flows / flows.sum()).astype(float)


def scaled(flows, minutes, nu):
    """The fitted flows and omega, by plain matrix scaling."""
    kernel, omega = np.exp(-nu * minutes), np.ones(len(flows))
    for _ in range(2000):
        appeal = flows.sum(axis=1) / (kernel @ omega)
        omega = flows.sum(axis=0) / (appeal @ kernel)
    return appeal[:, None] * kernel * omega, omega


def statistics(flows, minutes):
    minutes = np.where(flows > 0, minutes, 0)
    bands = np.histogram(minutes, [0, 10, 20, 30, 45, 60, 90, 1e9], weights=flows)[0]
    return np.array([*100 * bands, (flows * minutes).sum(), 100 * flows.trace()]) / flows.sum()


@pytest.fixture(scope="module")
def wages(city):
    return np.random.default_rng(1).lognormal(8, 0.2, city.size)


@pytest.mark.parametrize("weight", [1.0, 0.3])
def test_the_table_matches_the_whole_matrices(city, base, wages, weight):
    flows, minutes = drawn(base, 5000, 0.5), np.asarray(city.travel_time)
    fit = arsw.model_fit(arsw.invert(city, base.params, wages, flows, weight))
    table, (fitted, omega) = fit.to_frame(), scaled(flows, minutes, float(base.params.nu))
    np.testing.assert_allclose(table.observed[:9], statistics(flows, minutes), atol=1e-9)
    np.testing.assert_allclose(table.fitted[:9], statistics(fitted, minutes), atol=1e-6)
    assert table.fitted.iloc[9] == pytest.approx(100 * fitted[flows == 0].sum() / flows.sum())
    logs = {
        FLOWS: np.log([flows[flows > 0], fitted[flows > 0]]),
        WAGES: np.log([wages[omega > 0], omega[omega > 0] ** (1 / base.params.epsilon)]),
    }
    for row, both in logs.items():
        np.testing.assert_allclose(table.loc[row], [*both.std(axis=1), np.corrcoef(both)[0, 1]])
    assert fit.summary()[WAGES]["correlation"] == table.correlation[WAGES]
    assert "Work in their own zone" in repr(fit)
    assert [len(axes.collections) for axes in fit.plot().axes] == [0, 1, 1]


def test_the_models_own_floor_space_fits_in_any_unit(base):
    space = (1000 * base.to_frame().floor_space).iloc[:2:-1]
    fit = arsw.model_fit(base, space)
    assert fit.table.correlation[FLOOR] == pytest.approx(1)
    np.testing.assert_allclose(fit.points.fitted, fit.points.observed)
    assert len(fit.points) == (space > 0).sum()
    assert fit.table.observed[list(BAND_ROWS)].isna().all()


def test_every_way_of_holding_times_gives_the_same_commutes(city):
    minutes, rng = np.asarray(city.travel_time), np.random.default_rng(0)
    reached, (residents, omega) = np.isfinite(minutes), rng.random((2, city.size))
    listed = city.replace(travel_time=coo_array((minutes[reached], np.nonzero(reached))))
    whole = fitted_commutes(city.travel_time, 0.1, residents, omega)
    for times in (
        listed.travel_time,
        OnHost(city.size, HostMatrix(minutes)),
        arsw.sharded_times(minutes),
    ):
        for found, right in zip(fitted_commutes(times, 0.1, residents, omega), whole, strict=True):
            np.testing.assert_allclose(found, right)


def test_what_has_no_fit_is_refused(city, base):
    with pytest.raises(arsw.InputError, match="one result of invert"):
        arsw.model_fit(city)
    with pytest.raises(arsw.InputError, match="floor_space"):
        arsw.model_fit(base, -np.ones(city.size))
    with pytest.raises(arsw.InputError, match="not among the blocks: nowhere"):
        arsw.model_fit(base, pd.Series({"nowhere": 1.0}))
    with pytest.raises(arsw.InputError, match="no floor prices"):
        arsw.model_fit(arsw.invert(city.replace(floor_price=None)), np.ones(city.size))


@pytest.mark.parametrize("seed", range(3))
def test_cross_validation_tells_noise_from_pair_effects(city, base, wages, seed):
    def weight(*draw):
        flows = drawn(base, *draw, seed=seed)
        return arsw.invert(city, None, wages, flows, "cv").summary()["flow_weight"]

    assert weight(3000, 0.0) < 0.1
    assert 0.2 < weight(3000, 0.5) < 0.8
    assert weight(1_000_000, 0.5) > 0.95
    assert weight(3000, 0.5) == weight(3000, 0.5)


def test_the_weight_maximises_the_likelihood():
    held, observed, fitted = np.random.default_rng(0).poisson(3.0, (3, 200))
    fitted = fitted + 0.1
    grid = np.linspace(0, 0.999, 1000)[:, None]
    best = grid[np.argmax(np.log(grid * observed + (1 - grid) * fitted) @ held), 0]
    assert 0 < best < 0.9
    assert most_likely_weight(held, observed, fitted) == pytest.approx(best, abs=1e-3)


def test_what_cannot_be_cross_validated_is_refused(city, base, wages):
    flows = drawn(base, 3000)
    with pytest.raises(arsw.InputError, match="needs flows"):
        arsw.invert(city, flow_weight="cv")
    with pytest.raises(arsw.InputError, match="under jit"):
        jax.jit(lambda flows: arsw.invert(city, flows=flows, flow_weight="cv").utility)(flows)
    known = jax.jit(lambda wages: arsw.invert(city, wages=wages, flows=flows).params.nu)
    assert known(wages) == pytest.approx(arsw.invert(city, wages=wages, flows=flows).params.nu)
    with pytest.raises(arsw.InputError, match="travel time is missing"):
        arsw.invert(
            city,
            None,
            wages,
            flows + np.isinf(city.travel_time) * (flows.sum(0) > 0) * (flows.sum(1) > 0)[:, None],
            "cv",
        )


def test_a_run_without_prices_or_areas_reports_its_fit(city, base, wages, tmp_path):
    blocks, minutes, flows = (tmp_path / f"{each}.csv" for each in ("zones", "minutes", "flows"))
    city.to_frame()[["x", "y"]].assign(pay=wages).to_csv(blocks)
    for path, matrix in ((minutes, city.travel_time), (flows, counts := drawn(base, 5000))):
        pd.DataFrame(np.asarray(matrix), city.index, city.index).to_csv(path)
    how = ("--flows", flows, "--wages", "pay", "--set", "lambda=0", "--set", "eta=0")
    out = tmp_path / "out"
    assert command("invert", blocks, minutes, *how, "--out", out) == 0
    assert command("report", out) == 0
    own, page = 100 * counts.trace() / counts.sum(), (out / "report.html").read_text()
    assert f"<th>Work in their own zone, %</th><td>{own:.2f}</td>" in page
    assert "data:image/png" in page
    assert '"name":"floor_price"' not in page
    assert "job_density" not in page
    run = read_run(out)
    pd.testing.assert_frame_equal(
        run.fit.table, pd.read_csv(out / "fit.csv", index_col=0).rename_axis(None)
    )
    assert run.summary["within_zone"] == "given"
    assert run.fit.points.query("variable == 'flows'").observed.sum() == counts.sum()
