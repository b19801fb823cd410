"""Newton's models far from their defaults: each solves, or names what stands in the way."""

import re

import hard_cases
import jax
import numpy as np
import pytest

import jaxarsw as arsw
from jaxarsw import landuse, migration, trade
from jaxarsw.numerics.scaling import Margins, scale


def assert_balanced(flows):
    abroad = np.asarray(flows).sum(axis=0) * (1 - np.eye(flows.shape[-1]))
    np.testing.assert_allclose(abroad.sum(axis=0), abroad.sum(axis=1), rtol=1e-7)


def test_every_world_in_levels_is_solved():
    for seed in range(60):
        assert_balanced(trade.solve(hard_cases.world(seed)).flows)


def test_every_shock_to_trade_is_solved():
    for seed in range(170, 200):
        assert_balanced(trade.counterfactual(**hard_cases.trade_shock(seed)).flows)


@pytest.mark.slow
def test_a_country_is_solved_unless_capital_can_do_without_workers():
    economy, refused = migration.simulate(12, 6).economy, 0
    for seed in range(45):
        country = hard_cases.country(economy, seed)
        if hard_cases.prices_fall_for_ever(country):
            refused += 1
            with pytest.raises(arsw.ConvergenceError, match="prices fall without limit"):
                migration.solve(country)
        else:
            assert_balanced(migration.solve(country).flows)
    assert 0 < refused < 15


def test_totals_are_matched_however_steep_the_costs():
    matched = jax.jit(scale)
    for seed in range(40):
        kernel, chosen, choosers = hard_cases.margins(seed)
        flows = matched(Margins(kernel, chosen, choosers)).flows
        np.testing.assert_allclose(np.sum(flows, axis=1), chosen, rtol=1e-9)


@pytest.mark.slow
def test_land_use_is_solved_or_the_obstacle_is_named():
    reasons = "fills its region|nearly all the farmland|below subsistence|vanishes|tips on the way"
    refusals = []
    for seed in range(30):
        try:
            found = landuse.solve(*hard_cases.land(seed, fitted=False))
        except arsw.ConvergenceError as error:
            refusals.append(str(error))
        else:
            assert np.abs(found.periods["rural_market_gap"]).max() < 1e-8
    assert 0 < len(refusals) < 10
    assert all(re.search(reasons, refusal) for refusal in refusals)
