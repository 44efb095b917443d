"""What other machines need, as far as this one can show it."""

import os

import jax

import irsfd_jax as irs
from irsfd_jax.engine import devices, programs
from tests.command import finish, start


def test_a_bucket_is_passed_to_jax_and_xlas_own_caches_are_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with programs.compilation_cache("gs://bucket/programs"):
        assert jax.config.jax_compilation_cache_dir == "gs://bucket/programs"
        assert jax.config.jax_persistent_cache_enable_xla_caches == "none"
    assert not list(tmp_path.iterdir())


def test_choosing_the_cpu_beside_a_gpu_exports_for_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr("jax._src.export._export.default_export_platform", lambda: "cuda")
    monkeypatch.setattr("jax.export.default_export_platform", lambda: "cuda")
    scenario = irs.Scenario.uplink(ul_users=1, bs_rx_antennas=1, irs_size=1)
    with programs.compilation_cache(tmp_path), jax.default_device("cpu"):
        assert devices.devices() == jax.local_devices(backend="cpu")[:1]
        assert irs.draw_problem(scenario, 2).drop_shape == (2,)
    assert list(tmp_path.glob("programs/*"))


def test_output_survives_a_windows_code_page(tmp_path):
    arguments = ["describe", "scenario=downlink", "rho=1e6", f"output={tmp_path}"]
    status, errors = finish(start(*arguments, env=os.environ | {"PYTHONIOENCODING": "cp1252"}))
    assert status == 0, errors
