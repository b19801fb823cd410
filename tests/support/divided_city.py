"""A divided city of one shape, so that the tests of estimation share their compiled programs."""

import numpy as np
from plain_moments import TRUTH

import jaxarsw as arsw
from jaxarsw.estimation.montecarlo.history import simulate_history

SIX = ("nu", "epsilon", "lambda_", "delta", "eta", "rho")


def history(noise, params=TRUTH):
    city = arsw.synthetic_city(400)
    distance = np.hypot(city.x - 150, city.y)
    return simulate_history(city, city.x < 150, distance, params, noise, cells=8, threshold=15)


def values(params):
    return np.array([getattr(params, name) for name in SIX])


def with_values(point):
    return TRUTH.replace(**dict(zip(SIX, point, strict=True)))


def jacobian_of(moments, params):
    def at(point):
        return np.asarray(moments(with_values(point)))

    point = values(params)
    return np.array([(at(point + h) - at(point - h)) / 2e-6 for h in 1e-6 * np.eye(6)]).T
