import gc
import os

import jax
import pytest
from hypothesis import settings

import rbdo_jax  # noqa: F401  (turns on 64-bit mode before any test builds an array)
from rbdo_kernels.backend import compile_options

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_num_cpu_devices", 3)

gc.set_threshold(50_000, 20, 100)  # tracing makes many objects and frees few


def pytest_addoption(parser):
    parser.addoption("--xla-defaults", action="store_true", help="compile as users do, which takes longer")


def pytest_configure(config):
    """Without XLA's optimisation, the tests compile in half the time."""
    if config.getoption("--xla-defaults"):
        return
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=0"
        + (" --xla_cpu_use_fusion_emitters=false" if compile_options.HAS_OLDER_EMITTERS else ""),
    )
    # Loops over many samples or designs are still optimised, or they would take longer than they save.
    accepted = compile_options.accepted
    compile_options.accepted = lambda wanted: (
        accepted(wanted)
        | ({"xla_backend_optimization_level": 2} if "xla_cpu_prefer_vector_width" in dict(wanted) else {})
    )


settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each compiled kernel holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()
