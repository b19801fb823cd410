"""The answers of the authors' MATLAB toolkit, and of an independent solver on a tipping city."""

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw

pytestmark = pytest.mark.notices(
    "pairs are unreachable",
    "That stays so",
    "tips: spillovers|unstable equilibrium",
    "workers are rescaled",
    "No standard error was given",
    "weakly identified",
)


def read(path):
    return pd.read_csv(path, dtype={"id": str}).set_index("id")


def city_in(folder, minutes="minutes.csv"):
    return arsw.read_city(folder / "blocks.csv", folder / minutes)


@pytest.mark.parametrize("name", ["germany", "town"])
def test_inversion(data, name):
    result = arsw.invert(city_in(data / name)).to_frame()
    for column, expected in read(data / name / "expected" / "inversion.csv").items():
        ours = result.loc[expected.index, column]
        if column != "commercial_share":
            ours = ours / np.exp(np.log(ours[ours > 0]).mean())
        np.testing.assert_allclose(ours, expected, rtol=1e-6, err_msg=column)


@pytest.mark.parametrize(
    ("name", "file", "params"),
    [
        ("germany", "counterfactuals.csv", {}),
        ("town", "counterfactuals.csv", {}),
        ("town", "counterfactuals_no_spillovers.csv", {"lambda_": 0, "eta": 0}),
        ("tipping", "counterfactuals.csv", {}),
    ],
)
def test_counterfactuals(data, name, file, params):
    folder = data / name
    base = arsw.invert(city_in(folder), arsw.Params(**params))
    scenarios = read(folder / "expected" / file).groupby(["scenario", "closure"])
    assert len(scenarios) > 0
    for (scenario, closure), expected in scenarios:
        if (folder / f"{scenario}.csv").exists():
            shock = arsw.Shock(**read(folder / f"{scenario}.csv").loc[base.index])
        else:
            minutes = {"rail": "minutes_rail.csv", "congestion": "minutes_congested.csv"}[scenario]
            shock = arsw.Shock(travel_time=city_in(folder, minutes).travel_time)
        new = arsw.counterfactual(base, shock, closure)
        for column, values in (
            expected.loc[base.index].drop(columns=["scenario", "closure"]).items()
        ):
            np.testing.assert_allclose(
                new.ratio(column), values, rtol=1e-6, err_msg=f"{scenario} {closure} {column}"
            )


def test_germanys_commuting_parameters(data):
    targets = arsw.Targets(city_in(data / "germany"), 0.7811, 0.02049)
    fit = arsw.estimate([], targets)
    assert fit.free == ("nu", "epsilon")
    assert fit.params.nu == pytest.approx(0.09094242, 1e-6)
    assert fit.params.epsilon == pytest.approx(23.80309, 1e-6)
