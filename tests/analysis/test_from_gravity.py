"""From flows and wages to standard errors, and the figures that show them."""

import copy
import itertools
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import jaxarsw as arsw
from jaxarsw.analysis.uncertainty import gravity_covariance
from jaxarsw.report.sensitivity import figure

pytestmark = pytest.mark.notices(
    "nu is 0",
    "only zero flows",
    "flows are thin",
    "taken from the flows",
    "no workers|no residents",
)
DISTRICT = np.arange(40) // 5


@pytest.fixture(scope="module")
def flows(base):
    return np.random.default_rng(0).poisson(20 * np.asarray(base.commuting_flows()))


@pytest.fixture(scope="module")
def fit(flows, city):
    return arsw.gravity(flows, city)


@pytest.fixture(scope="module")
def wages(base):
    bills, jobs = (np.bincount(DISTRICT, x) for x in (base.wage * base.workers, base.workers))
    return pd.Series(bills / jobs)


def test_the_error_is_that_of_the_slope_which_the_city_uses(fit, flows, city):
    fitted = arsw.invert(city, flows=flows / 20, flow_weight=1).params.nu
    for nu, error in (fitted, fit.standard_error_between_zones), (fit.nu, fit.standard_error):
        assert gravity_covariance(fit, {"nu": nu}).to_dict() == {"nu": {"nu": error**2}}
    for source, values, message in [
        (fit, {"nu": 0.05}, "from all pairs, but the city's nu is 0.050000"),
        (fit, {"low.nu": fit.nu}, 'as in {"low": fit}'),
        ({"low": fit}, {"nu": fit.nu}, "no low.nu. No type has"),
        ({"low": 0.05}, {"low.nu": 0.05}, "needs a result of gravity"),
    ]:
        with pytest.raises(arsw.InputError, match=message):
            gravity_covariance(source, values)


def test_errors_of_types_are_as_correlated_as_their_estimates():
    random, size = np.random.default_rng(0), 40
    places = random.uniform(0, 30, (size, 2))
    minutes = 2 + np.linalg.norm(places[:, None] - places, axis=2)
    np.fill_diagonal(minutes, np.inf)

    def correlation(shared):
        def noise():
            return random.normal(0, 0.2, (size, size))

        common = np.sqrt(shared) * noise()
        fits = {
            name: arsw.gravity(
                np.exp(common + np.sqrt(1 - shared) * noise() - nu * minutes), minutes
            )
            for name, nu in (("a", 0.05), ("b", 0.04))
        }
        found = gravity_covariance(fits, {f"{name}.nu": fits[name].nu for name in fits})
        return found.iat[0, 1] / (fits["a"].standard_error * fits["b"].standard_error)

    for shared in (0, 0.7):  # which is the slopes' true correlation, to first order
        assert np.mean([correlation(shared) for _ in range(12)]) == pytest.approx(shared, abs=0.15)


def test_nu_moves_epsilon_as_solving_again_does(city, fit, wages):
    found = arsw.epsilon_from_wages(city, DISTRICT, nu=fit, wages=wages)
    nu, error = fit.nu_between_zones, fit.standard_error_between_zones
    low, plain, high = (
        arsw.epsilon_from_wages(city, DISTRICT, nu=nu + z * error, wages=wages) for z in (-1, 0, 1)
    )
    assert found.standard_error == pytest.approx(abs(high - low) / 2, rel=1e-3)
    assert found.covariance.at["nu", "epsilon"] == pytest.approx((high - low) / 2 * error, rel=1e-3)
    assert found == plain and np.isnan(plain.standard_error)
    assert json.loads(json.dumps(found)) == float(f"{found}") == copy.deepcopy(found)
    assert arsw.invert(city, arsw.Params(epsilon=found)).params.epsilon == found


def test_the_error_from_surveyed_wages_is_their_spread_in_simulation(city, base, wages):
    given = {"nu": base.params.nu}
    share, exact = 0.25 * np.log(wages).std(), np.log(wages).var(ddof=0)
    noisy = np.log(wages.to_numpy()) + np.random.default_rng(0).normal(0, share, (20_000, 8))
    variances = noisy.var(axis=1)

    def solved(variance):
        return arsw.epsilon_from_wages(city, DISTRICT, **given, log_wage_variance=variance)

    found = arsw.epsilon_from_wages(
        city, DISTRICT, **given, wages=wages, wage_standard_errors=(share * wages)[::-1]
    )
    assert found == pytest.approx(solved(2 * exact - variances.mean()), rel=2e-3)
    centre = 2 * exact - variances.mean()
    low, high = (solved(centre + z * 0.1 * variances.std()) for z in (1, -1))
    assert found.standard_error == pytest.approx((high - low) / 0.2, rel=0.05)
    for errors, message in ((wages, "say nothing of epsilon"), (wages[1:], "district 0 needs")):
        with pytest.raises(arsw.InputError, match=message):
            arsw.epsilon_from_wages(
                city, DISTRICT, **given, wages=wages, wage_standard_errors=errors
            )


@pytest.mark.slow
def test_the_command_takes_a_folder_of_gravity_or_fits_it(run, city, flows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    city.to_frame().drop(columns=["workers", "residents"]).to_csv("blocks.csv")
    minutes = np.asarray(city.travel_time)
    for name, matrix in {"flows": flows, "minutes": minutes, "new": 0.9 * minutes}.items():
        pd.DataFrame(matrix, city.index, city.ids).to_csv(f"{name}.csv")
    assert run("gravity flows.csv minutes.csv --out g")[0] == 0
    fit = json.loads((tmp_path / "g/summary.json").read_text())
    nu, error = fit["nu_between_zones"], fit["standard_error_between_zones"]
    words = "sensitivity blocks.csv minutes.csv --flows flows.csv --flow-weight 1 --out s"
    words += " --new-minutes new.csv --set eta=0.05 --set lambda=0.04"

    def gain(nu):
        base = arsw.invert(
            city, arsw.Params(nu=nu, eta=0.05, lambda_=0.04), flows=flows, flow_weight=1
        )
        return float(
            arsw.counterfactual(base, arsw.Shock(travel_time=0.9 * minutes)).ratio("utility")
        )

    for source in ("--gravity g", "--fit-gravity"):
        assert run(f"{words} {source}")[0] == 0
        found = json.loads((tmp_path / "s/summary.json").read_text())["interval"]["standard_error"]
        assert found == pytest.approx((gain(nu + error) - gain(nu - error)) / 2, rel=1e-3)
    status, said = run(f"{words} --gravity g --set nu=0.05")
    assert status == 2 and "the city's nu is 0.050000" in said


def test_the_figure_of_gravity_shows_where_the_data_leave_the_line(base, city):
    exact = np.asarray(base.commuting_flows())
    between, within = arsw.gravity(exact, city).plot().axes[0].collections[1:]
    minutes, level = np.concatenate([between.get_offsets(), within.get_offsets()]).T
    np.testing.assert_allclose(level, np.exp(-base.params.nu * minutes), rtol=1e-6)
    stayers = arsw.gravity(exact * (1 + np.eye(city.size)), city)
    ((minutes, level),) = stayers.plot().axes[0].collections[-1].get_offsets()
    flows = exact * (1 + np.eye(city.size))
    fitted = np.exp(-stayers.nu * np.asarray(city.travel_time)) * (flows > 0) + 1e-300
    for axis in (0, 1) * 200:  # Poisson's effects match the sums by home and by workplace
        sums = flows.sum(axis, keepdims=True) + 1e-200
        fitted *= sums / fitted.sum(axis, keepdims=True)
    expected = flows.trace() / fitted.trace() * np.exp(-stayers.nu * minutes)
    assert level == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("count", "scale", "flat"), [(10, 1e-6, 0.02), (60, 300, 50)])
def test_no_labels_of_the_sensitivity_figure_overprint(base, count, scale, flat):
    names = [f"workers in ${at}^ and $ trades.taste_for.high" for at in range(count)]
    slopes = scale * np.random.default_rng(0).normal(size=count)
    blocks = pd.DataFrame(dict.fromkeys(["value", "lower", "upper"], np.linspace(1, 2, 40)))
    new = arsw.counterfactual(base, arsw.Shock())
    object.__setattr__(new, "y", flat * new.y)
    study = SimpleNamespace(
        result=new,
        elasticities=lambda _: pd.DataFrame({"gain_elasticity": slopes, "reinverted": True}, names),
        floor_space_values=lambda _: scale * blocks,
        intervals=lambda _, outcomes, level: pd.concat(dict.fromkeys(outcomes, blocks)),
    )
    page = figure(study, covariance=pd.DataFrame())
    drawn = []
    with pytest.MonkeyPatch.context() as patch:  # ticks beyond the axes exist, but are not drawn
        (canvas := FigureCanvasAgg(page)).draw()
        patch.setattr(Text, "draw", lambda text, _: drawn.append(text))
        page.set_layout_engine("none")
        canvas.draw()
    boxes = {t: t.get_window_extent() for t in drawn if t.get_text() and t.get_visible()}
    assert len(boxes) > 2 * count
    assert not [(a, b) for a, b in itertools.combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
