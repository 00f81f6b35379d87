import gc
import os
import tempfile

import jax
import pytest

# Tests are mostly compile time, and their problems are too small to need optimised code.
UNOPTIMISED = (
    " --xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
) + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as XLA does for a user")


def pytest_configure(config):
    flags = "--xla_force_host_platform_device_count=4"
    os.environ["XLA_FLAGS"] = flags + UNOPTIMISED * (not config.getoption("optimised"))
    if not hasattr(config, "workerinput"):  # the workers share a cache, which starts empty
        folder = tempfile.TemporaryDirectory()
        os.environ["FSQPJAX_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)
    os.environ["MPLBACKEND"] = "Agg"
    jax.config.update("jax_enable_x64", True)
    if not config.getoption("optimised"):
        jax.config.update("jax_optimization_level", "O0")  # kernels stay on their quick code
    # Tracing makes millions of small objects, and lowering records a stack for each operation.
    gc.set_threshold(200_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def lockstep():
    """Use the schedule of an accelerator, with few lanes."""
    from tests.helpers.lockstep import forced_lockstep

    with forced_lockstep(lanes=8):
        yield
    jax.clear_caches()
