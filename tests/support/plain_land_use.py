"""The land-use model in plain NumPy, with adaptive quadrature, from a solution's tables alone."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import quad
from scipy.optimize import root


def ring(profile, inner, outer, kinks=None):
    options = {"epsabs": 0, "epsrel": 1e-11, "points": kinks, "limit": 200}
    return quad(lambda at: profile(at) * 2 * np.pi * at, inner, outer, **options)[0]


class Region:
    def __init__(self, solution, year, region):
        p = self.p = SimpleNamespace(**solution.params.to_dict())
        self.__dict__ |= {name: float(x[year, region]) for name, x in solution.regions.items()}
        self.price = float(solution.periods["relative_price"][year])
        self.r = float(solution.periods["rent_per_worker"][year])
        workers, land, z = self.rural_workers, self.farmland, 1 - 1 / p.omega
        mix = p.alpha * workers**z + (1 - p.alpha) * land**z
        inputs = mix ** (1 / z) if z else workers**p.alpha * land ** (1 - p.alpha)
        self.output, share = self.theta_rural * inputs, p.alpha * workers**z / mix
        self.wr = share * self.price * self.output / workers
        self.rho = (1 - share) * self.price * self.output / land
        self.wu = self.theta_urban * self.urban_workers**p.lambda_
        self.xr = self.wr + self.r + p.s - self.price * p.c
        self.qr = ((1 + p.eps_r) * self.rho) ** (1 / (1 + p.eps_r))
        self.homes = p.gamma * self.xr * workers / ((1 + p.eps_r) * self.rho)
        self.people = workers + self.urban_workers

    def tau(self, at):
        p, trip = self.p, self.p.d_0 * self.fringe + at / (1 + self.p.d_1 * self.fringe)
        return p.a * self.urban_workers**p.mu * self.wu**p.xi_w * trip**p.xi_l

    def x(self, at):
        return self.xr + self.wu - self.tau(at) - self.wr if at < self.fringe else self.xr

    def eps(self, at):
        return np.interp(at, [0, self.fringe], [self.p.eps_0, self.p.eps_r])

    def q(self, at):
        return self.qr * (self.x(at) / self.xr) ** (1 / self.p.gamma)

    def rent(self, at):
        return self.q(at) ** (1 + self.eps(at)) / (1 + self.eps(at))

    def density(self, at):
        return self.q(at) ** (1 + self.eps(at)) / (self.p.gamma * self.x(at))

    def total(self, each):
        """Over the city's residents."""
        return ring(lambda at: each(at) * self.density(at), 0, self.fringe)

    def markets(self):
        """Demand and supply of the rural good, the urban good and land rents."""
        p, income = self.p, self.total(self.x) + self.xr * self.rural_workers
        v = 1 / (1 + (1 - p.nu) / (p.nu * self.price ** (1 - p.sigma)))
        building = ring(lambda at: self.eps(at) * self.rent(at), 0, self.fringe)
        used = self.total(self.tau) + building + p.eps_r * self.rho * self.homes
        rents = ring(self.rent, 0, self.fringe) + self.rho * (self.farmland + self.homes)
        return [
            ((1 - p.gamma) * v * income / self.price + p.c * self.people, self.output),
            (
                (1 - p.gamma) * (1 - v) * income + used,
                self.wu * self.urban_workers + p.s * self.people,
            ),
            (rents, self.r * self.people),
        ]


def assert_clears(solution, year):
    regions = [Region(solution, year, at) for at in range(solution.economy.size)]
    pairs = [*np.sum([region.markets() for region in regions], axis=0)]
    pairs.append((np.mean([r.people for r in regions]), solution.economy.population[year]))
    for r in regions:
        pairs += [
            (r.wu - r.tau(r.fringe), r.wr),
            (r.total(lambda at: 1), r.urban_workers),
            (r.farmland + r.homes + np.pi * r.fringe**2, 1),
            (r.xr / r.qr**r.p.gamma, regions[0].xr / regions[0].qr ** r.p.gamma),
            (r.rural_land_rent, r.rho),
            (r.productivity_gap, r.p.alpha * r.wu / r.wr),
        ]
    np.testing.assert_allclose(*np.transpose(pairs), rtol=1e-8)


def solve_one_region(params, theta_rural, theta_urban, population):
    """Rent per worker, the rural price, farmland, farmers, urban workers and the fringe."""

    def gaps(logs):
        r, price, *rest = np.exp(logs)
        names = ("farmland", "rural_workers", "urban_workers", "fringe")
        by_region = dict(zip(names, rest, strict=True))
        by_region |= {"theta_rural": theta_rural, "theta_urban": theta_urban}
        guess = SimpleNamespace(
            params=params,
            periods={"rent_per_worker": [r], "relative_price": [price]},
            regions={name: np.full((1, 1), value) for name, value in by_region.items()},
        )
        one = Region(guess, 0, 0)
        rural_good, _, rents = one.markets()
        pairs = [
            *(rural_good, rents, (one.people, population)),
            (one.wu, one.wr + one.tau(one.fringe)),
            (one.total(lambda at: 1), one.urban_workers),
            (one.farmland + one.homes + np.pi * one.fringe**2, 1),
        ]
        return [left / right - 1 for left, right in pairs]

    found = root(gaps, np.log([0.25, 1, 0.8, 0.6, 0.4, 0.05]), options={"factor": 0.1})
    assert np.abs(found.fun).max() < 1e-8
    return np.exp(found.x)
