from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real inputs and reference answers, which is not part of the repository."""
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data in ../shared/data are absent")
    return REFERENCE_DATA
