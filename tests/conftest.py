import jax
import pytest
from hypothesis import settings

import rbdo_jax  # noqa: F401  (turns on 64-bit mode before any test builds an array)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each compiled kernel holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
