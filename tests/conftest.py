import ctypes
import gc
import os
import sys
from pathlib import Path

import jax
import jaxtyping
import pytest

from tests import typechecks

if jax.__version_info__[:2] == (0, 10):  # its older code generator compiles in a third of the time
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

# The kernels' named axes are enforced. Modules that take users' input check it themselves.
KERNELS = {
    "core": "block_rows cascades covariance decoding factorisations flows folding goal irs_rows "
    "linalg listeners mmse network outage propagation radios rates sampling stations surfaces "
    "worst_case",
    "model": "access evaluation listening",
    "solvers": "eigenbasis start",
    "solvers.baselines": "gradient linear wmmse",
    "solvers.ewmmse": "alternation phases",
    "solvers.accelerated": "band_stages continuation dual nulls primal quantile_model "
    "listening neighbours station_limits stream_stages successive surface_stages ties",
    "scenario": "arrays draw fading",
}
sys.modules["typechecks"] = typechecks  # jaxtyping imports only the first part of a name
jaxtyping.install_import_hook(
    [f"irsfd_jax.{folder}.{name}" for folder, names in KERNELS.items() for name in names.split()],
    "typechecks.checked",
)
gc.set_threshold(100_000, 20, 100)  # tracing makes millions of objects
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def quick_compilation(tmp_path_factory):
    """Compiling is most of the tests' time: do it once for all processes, and lightly."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    settings = {
        "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder)),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_disable_most_optimizations": True,
        "jax_traceback_in_locations_limit": 0,  # they take a tenth of the time
    }
    for name, value in settings.items():
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


def megabytes_in_use():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") >> 20


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each program maps memory. Linux allows a process 65,530 maps, and XLA crashes past that.

    Their traces would also fill the machine's memory.
    """
    maps = Path("/proc/self/maps")
    if maps.exists() and (maps.read_bytes().count(b"\n") > 40_000 or megabytes_in_use() > 5000):
        jax.clear_caches()
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


@pytest.fixture
def small_chunks(monkeypatch):
    """Most tests have few drops, and would mostly compute padding."""
    monkeypatch.setattr("irsfd_jax.engine.batching._CPU_CHUNK", {"drops": 8, "bytes": 2**22})


@pytest.fixture(autouse=True)
def form(request, monkeypatch):
    """A job gets the form that it would get from a user, unless its test is marked `batched`."""
    marks = {mark.name for mark in request.node.iter_markers()}
    if "batched" in marks:
        for limit in ("_SMALL_WORK", "_MEDIUM_WORK"):
            monkeypatch.setattr(f"irsfd_jax.engine.effort.{limit}", -1)
    if not marks & {"batched", "whole_chunks"}:
        request.getfixturevalue("small_chunks")


@pytest.fixture
def optimised():
    """For a test that runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def unstored():
    """For a test whose large programs no other uses. Storing them takes a tenth of its time."""
    from irsfd_jax.engine.programs import compilation_cache  # after the hook above

    with compilation_cache(None):
        yield


@pytest.fixture
def double(small_chunks):
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows whenever JAX builds a program, or loads one from its cache."""
    events = []

    def record(name, duration, **_):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)
