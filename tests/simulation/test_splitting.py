"""Results depend on the seed and the drop's index, and not on how the work is split."""

import os
import subprocess
import sys

import pytest

from tests.command import TINY, finish, irsfd, start
from tests.helpers import read_table

pytestmark = pytest.mark.whole_chunks

COMMON = [
    *TINY,
    "schemes=FD-IRS-Non-RB",
    "drops=37",
    "precision=double",
    "compare_with=accelerated",
]
LISTS = ["snr_db=[0,20]", "rho=[0.1,1]"]
JOBS = ["-m", "snr_db=20,0", "rho=1,0.1"]


def means(folder):
    keys = ("solver", "snr_db", "rho", "metric")
    return {tuple(x[k] for k in keys): float(x["mean"]) for x in read_table(folder / "summary.csv")}


@pytest.fixture(scope="module")
def assert_same_means(tmp_path_factory):
    reference = tmp_path_factory.mktemp("reference")
    assert irsfd(*COMMON, *LISTS, f"output={reference}") == 0

    def check(folder):
        found, expected = means(folder), means(reference)
        assert found and len(found) == len({key[0] for key in found}) * 16
        for key, mean in found.items():
            assert mean == pytest.approx(expected[key], rel=1e-6 if key[0] == "ewmmse" else 1e-4)

    return check


def test_another_chunk_size_on_two_devices(tmp_path, assert_same_means):
    devices = {"JAX_NUM_CPU_DEVICES": "2"}
    process = start(*COMMON, *LISTS, "chunk_size=9", f"output={tmp_path}", env=os.environ | devices)
    assert finish(process)[0] == 0
    assert '"devices": 2' in next(tmp_path.glob("store/runs/*.json")).read_text()
    assert_same_means(tmp_path)


def test_each_device_holds_a_share_of_a_chunk():
    program = (
        "import numpy as np; from irsfd_jax.engine.batching import over_chunk;"
        "result = over_chunk(shared=1)(lambda a, x: a * x)(2, np.arange(6));"
        "assert [x.data.tolist() for x in result.addressable_shards] == [[0, 2], [4, 6], [8, 10]]"
    )
    devices = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert subprocess.run([sys.executable, "-c", program], env=devices, timeout=60).returncode == 0


def test_a_multirun_ends_in_one_table_and_its_figures(tmp_path, assert_same_means, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert irsfd(*JOBS, *COMMON, "output=sweep") == 0
    assert_same_means(tmp_path / "sweep")
    assert [x.name for x in tmp_path.iterdir()] == ["sweep"]
    assert len(list(tmp_path.rglob("summary.csv"))) == 1
    assert len(list(tmp_path.glob("sweep/*.png"))) == 2


@pytest.mark.parametrize(
    "launcher",
    [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["joblib", "submitit"],
)
def test_launchers(tmp_path, assert_same_means, launcher):
    jobs = ["-m", *COMMON, "compare_with=[]", "snr_db=0,20", "rho=[0.1,1]", *launcher]
    status, errors = finish(start(*jobs, "output=sweep", cwd=tmp_path))
    assert status == 0, errors
    assert_same_means(tmp_path / "sweep")


def test_the_slurm_preset_asks_for_a_gpu_and_requeues(capsys):
    assert irsfd("hydra/launcher=slurm_gpu", "--cfg", "hydra", "-p", "hydra.launcher") == 0
    text = capsys.readouterr().out
    assert all(x in text for x in ("SlurmLauncher", "gpus_per_node: 1", "max_num_timeout: 10"))


def test_any_other_setting_can_be_swept(tmp_path):
    jobs = ["-m", *TINY, "schemes=FD-IRS-RB", "drops=8", "snr_db=10", "scenario.si_db=0,30"]
    assert irsfd(*jobs, f"output={tmp_path}") == 0
    rows = [x for x in read_table(tmp_path / "summary.csv") if x["metric"] == "bound"]
    assert [x["scenario.si_db"] for x in rows] == ["0", "30"]
    assert float(rows[0]["mean"]) > float(rows[1]["mean"])
    assert (tmp_path / "wsr_vs_snr.dat").read_text().startswith("scenario.si-db ")


def test_a_bad_job_stops_the_multirun_before_any_starts(tmp_path, capsys):
    assert irsfd("-m", "rho=0.1,-1", f"output={tmp_path}/sweep") == 2
    assert capsys.readouterr().err.startswith("irsfd: rho=-1") and not list(tmp_path.iterdir())
