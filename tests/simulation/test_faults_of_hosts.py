"""Shared disks, damaged caches, large hosts, and JAX settings that are not the default."""

import errno
import os
from contextlib import nullcontext
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from irsfd_jax.engine import batching, devices
from irsfd_jax.engine.programs import use_compilation_cache
from irsfd_jax.model.randomness import complex_normals, drop_key
from irsfd_jax.store.records import Store, leading
from irsfd_jax.store.series import records

VALUES = records({"status": np.arange(4)})


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path)
    store.write("key", 0, VALUES[:2])
    store.write("key", 2, VALUES[2:])
    return store


def test_parts_are_deleted_only_once_the_whole_is_on_the_disk(store, monkeypatch):
    at_sync = []
    monkeypatch.setattr(os, "fsync", lambda _: at_sync.append(list(store.read("key"))))
    store.merge("key", VALUES)
    assert at_sync == [[range(2), range(2, 4)], [range(2), range(4), range(2, 4)]]
    assert list(store.read("key")) == [range(4)]


def test_a_failed_sync_keeps_the_parts(store, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="Input/output"):
        store.merge("key", VALUES)
    assert list(store.read("key")) == [range(2), range(2, 4)]


@pytest.mark.parametrize(
    ("owner", "name"), [(Path, "read_bytes"), (os, "listdir"), (os, "replace"), (Path, "unlink")]
)
def test_a_stale_handle_stops_nothing(store, monkeypatch, owner, name):
    sound, faults = getattr(owner, name), [OSError(errno.ESTALE, "Stale file handle")] * 2

    def stale_at_first(*arguments, **options):
        if faults:
            raise faults.pop()
        return sound(*arguments, **options)

    monkeypatch.setattr(owner, name, stale_at_first)
    store.merge("key", leading(store.read("key")))
    np.testing.assert_array_equal(leading(store.read("key")), VALUES)
    assert not faults


def test_a_damaged_cache_entry_is_replaced():
    def run_anew():
        def damaged_probe(x):
            return x + 1

        return jax.jit(damaged_probe)(np.float32(1))

    use_compilation_cache("auto")
    run_anew()
    (entry,) = Path(jax.config.jax_compilation_cache_dir).glob("*damaged_probe*-cache")
    entry.write_bytes(b"damage")
    assert run_anew() == 2
    assert entry.read_bytes() != b"damage"


def test_a_seeds_numbers_do_not_depend_on_jaxs_settings():
    def draw():
        return complex_normals(drop_key(3, 5, "fading"), {"bs_to_dl": (2, 3)})["bs_to_dl"]

    with getattr(jax, "threefry_partitionable", nullcontext)(False), jax.default_prng_impl("rbg"):
        other = draw()
    np.testing.assert_array_equal(other, draw())


def test_threads_are_capped_on_a_large_host_and_by_slurm(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(256), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert devices.worker_count() == 32
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert devices.worker_count() == 4


@pytest.mark.parametrize(("fitting", "threads"), [(99, (16, 2)), (3, (3, 2)), (0, (1, 1))])
def test_a_gpus_programs_compile_on_the_hosts_cores_within_its_memory(
    monkeypatch, fitting, threads
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    assert devices.threads_of_a_sweep(fitting) == threads


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("debug_nans", True),
        ("debug_infs", True),
        ("disable_jit", True),
        ("enable_x64", True),
        ("default_matmul_precision", "highest"),
        ("numpy_dtype_promotion", "strict"),
    ],
)
def test_threads_inherit_the_callers_settings(name, value):
    def seen():
        return set(batching.in_threads(lambda _: jax.config.values[f"jax_{name}"], range(4)))

    with getattr(jax, name)(value):
        assert seen() == {value}
    assert value not in seen()


def test_debug_nans_stops_at_a_nan_in_any_chunk():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        batching.map_drops(batching.over_chunk(0)(jnp.log), np.array([1.0, 1, 1, -1]), 2)
