"""The corrected procedure of docs/inference.md, on whole matrices of all blocks by all blocks."""

import numpy as np
import pandas as pd
from plain_moments import changes
from scipy import linalg, optimize, stats


def overlap(places, cutoff):
    """Of two discs of diameter `cutoff`, as twice a circular segment."""
    metres = np.linalg.norm(places[:, None] - places, axis=2)
    angle = 2 * np.arccos(np.minimum(metres / cutoff, 1))
    return (angle - np.sin(angle)) / np.pi


class Plain:
    """One episode with eight cells, and two targets that are known to 1%."""

    def __init__(self, episode, targets, params, kernel):
        ids, self.kernel = episode.distance.index, kernel
        cells = pd.get_dummies(pd.qcut(episode.distance, 8), dtype=float).to_numpy()
        self.residuals, self.plain, self.enlarged, freedom = [], [], [], []
        for change in changes(episode.before, episode.after, params).values():
            used = ids.isin(change.index)
            dummies = cells * used[:, None]
            instruments = (dummies - dummies[used].mean(axis=0)) * used[:, None] / used.sum()
            within = np.diag(1.0 * used) - dummies @ np.linalg.pinv(dummies)
            basis = linalg.orth(instruments, 1e-9)
            root = linalg.inv(linalg.sqrtm(basis.T @ (kernel * within) @ basis))
            self.residuals.append(within @ change.reindex(ids).fillna(0).to_numpy())
            self.plain.append(instruments)
            self.enlarged.append(basis @ root @ basis.T @ instruments)
            freedom.append(used.sum() - 8)
        self.sigma = np.inner(self.residuals, self.residuals) / np.sqrt(np.outer(freedom, freedom))
        errors = 0.01 * np.array([targets.short_commute_share, targets.log_wage_variance])
        self.known = np.diag(np.r_[np.zeros(16), errors**2])
        parts = [z * e[:, None] for z, e in zip(self.enlarged, self.residuals, strict=True)]
        self.scores = np.hstack([*parts, np.zeros((len(ids), 2))])
        self.estimated = self.scores.T @ kernel @ self.scores

    def pooled_weights(self, sigma):
        sigma = sigma * [[1, 0.98], [0.98, 1]]
        both = np.hstack(self.plain)
        cells = np.linalg.pinv(np.kron(sigma, np.ones((8, 8))) * (both.T @ both), 1e-9)
        return linalg.block_diag(cells, np.linalg.inv(self.known[16:, 16:]))

    def freedom(self, rows):
        """Satterthwaite's, and the factor by which centring is corrected."""
        plain = enlarged = squares = 0
        for side, own in enumerate((rows[:, :8], rows[:, 8:16])):
            large = self.enlarged[side] @ own.T * self.sigma[side, side] ** 0.5
            plain += self.sigma[side, side] * np.sum((self.plain[side] @ own.T) ** 2)
            enlarged += np.sum(large**2)
            squares += np.sum((self.kernel * (large @ large.T)) ** 2)
        known, estimated = (np.trace(rows @ part @ rows.T) for part in (self.known, self.estimated))
        return plain * enlarged / squares * (1 + known / estimated) ** 2, enlarged / plain

    def covariance(self, jacobian, weights, point):
        response = np.linalg.solve(jacobian.T @ weights @ jacobian, jacobian.T @ weights)
        freedom = np.array([self.freedom(row[None])[0] for row in response])
        freedom[2:] = np.repeat(freedom[2:].reshape(2, 2).min(axis=1), 2)
        student = response * (stats.t.ppf(0.975, freedom) / stats.norm.ppf(0.975))[:, None]
        delta = student @ self.estimated @ student.T + response @ self.known @ response.T
        factors = np.ones(6)
        for at in (0, 1, 3, 5):
            spread = delta[at, at] ** 0.5 / point[at]

            def short(reach, spread=spread):
                return np.ptp(stats.lognorm.cdf([1 - reach, 1 + reach], spread)) - 0.95

            factors[at] = optimize.brentq(short, 0, 9) / stats.norm.ppf(0.975) / spread
        return delta * np.outer(factors, factors)

    def p_value(self, rows, moments):
        covariance = rows @ (self.estimated + self.known) @ rows.T
        mean, scores = np.trace(covariance), self.scores @ rows.T
        shares = np.sum(self.kernel * (scores @ scores.T), axis=1)
        noise, (freedom, factor) = shares @ self.kernel**2 @ shares, self.freedom(rows)
        top = min(len(rows), mean**2 / (np.sum(covariance**2) - noise))
        bottom = min(freedom, 3 * mean**2 / noise / factor)
        return stats.f.sf(np.sum((rows @ moments) ** 2) / mean, top, bottom)

    def j_p_value(self, jacobian, moments):
        root = root_of(self.pooled_weights(self.sigma))
        return self.p_value(linalg.null_space((root @ jacobian).T).T @ root, moments)

    def robust_p_value(self, moments):
        unit = self.pooled_weights(np.eye(2))
        means = np.diag(unit @ self.estimated)[:16].reshape(2, 8).sum(axis=1) / 7
        return self.p_value(root_of(self.pooled_weights(np.diag(means))), moments)


def root_of(weights):
    size = np.sqrt(np.diag(weights))
    values, axes = np.linalg.eigh(weights / np.outer(size, size))
    return (axes * np.sqrt(np.abs(values)))[:, values > 1e-9].T * size
