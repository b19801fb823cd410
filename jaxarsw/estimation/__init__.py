"""Estimation of the city model, and the regressions that go with it."""
