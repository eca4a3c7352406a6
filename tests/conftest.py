import gc
import os
import re

import jax
import matplotlib.pyplot
import pytest

# Compiling is most of the tests' time, and this halves it. Later XLAs may lack the option.
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )

# The workers inherit this. Their BLAS threads would otherwise spin while they wait for a core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Lowering is quicker without a Python traceback for each operation. Subprocesses inherit this too.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)

gc.set_threshold(100_000)  # tracing makes many small objects

matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

RUN_LONG = re.compile(
    r"test_(fit|likelihood|restarts|score_assumptions)\.py"
    r"|hidden_discrete|of_counts|paper_(toy|linear)"
)


@pytest.fixture(autouse=True)
def quick_compiles(request):
    """Most tests compile long and run briefly."""
    jax.config.update("jax_disable_most_optimizations", not RUN_LONG.search(request.node.nodeid))


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def lenient_ranks():
    """For other libraries, which broadcast freely."""
    with jax.numpy_rank_promotion("allow"):
        yield
