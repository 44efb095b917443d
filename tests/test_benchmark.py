"""The benchmark's plumbing. No test here judges a time."""

import json

import jax
import numpy as np

from irsfd_jax.benchmark import peers
from tests.command import irsfd
from tests.helpers import random_arrays, read_table


def test_the_benchmark_writes_its_tables_figures_and_trace(tmp_path, monkeypatch):
    np.savez(tmp_path / "drops.npz", **random_arrays(dl_user=0))
    monkeypatch.setattr(peers, "_ITERATIONS", (2, 100))
    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    sections = ["throughput", "stages", "arithmetic", "memory", "chunk_size", "peers"]
    options = ["--drops", 32, "--repeats", 1, "--chunk-sizes", 32, "--trace", "--output", tmp_path]
    assert irsfd("benchmark", *sections, "--problem", tmp_path / "drops.npz", *options) == 0

    assert json.loads((tmp_path / "machine.json").read_text())["jax"] == jax.__version__
    assert all(read_table(tmp_path / f"{name}.csv") for name in sections)
    assert (tmp_path / "peers.pdf").exists() and list(tmp_path.glob("trace/**/*.json.gz"))
    reached = {
        (row["solver"], row["iterations"]): float(row["percent_of_best"])
        for row in read_table(tmp_path / "peers.csv")
    }
    for solver in ("ewmmse", "accelerated", "NumPy baseline", "pymanopt"):
        assert reached[solver, "2"] < 97 < reached[solver, "100"], "every peer must really optimise"


def test_an_unknown_section_is_named(capsys):
    assert irsfd("benchmark", "pears") == 2
    assert "Did you mean peers" in capsys.readouterr().err
