import numpy as np

from jaxarsw.numerics.regression import influence_of, sandwich

RNG = np.random.default_rng(0)
X, RESIDUALS = RNG.normal(size=(40, 3)), RNG.normal(size=40)
BREAD = np.linalg.inv(X.T @ X)


def test_whites_covariance_is_the_textbooks():
    expected = BREAD @ X.T @ np.diag(RESIDUALS**2) @ X @ BREAD * 40 / 37
    np.testing.assert_allclose(sandwich(influence_of(X, RESIDUALS), parameters=3), expected)


def test_clustered_covariance_is_the_textbooks():
    labels = np.array(list("abcde") * 8)
    within = np.outer(RESIDUALS, RESIDUALS) * (labels[:, None] == labels)
    expected = BREAD @ X.T @ within @ X @ BREAD * 5 / 4
    np.testing.assert_allclose(sandwich(influence_of(X, RESIDUALS), labels), expected)
