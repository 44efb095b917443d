"""Sweeps on a real Slurm. On Debian: apt-get install slurmctld slurmd slurm-client munge."""

import re
import signal
from pathlib import Path

import pytest

from tests.cli import local_slurm
from tests.cli.local_slurm import ask, queued, wait_for
from tests.command import TINY, TOY, finish, irsfd, start
from tests.helpers import read_table

pytestmark = [
    pytest.mark.whole_chunks,
    pytest.mark.skipif(not local_slurm.INSTALLED, reason="Slurm is not installed"),
]

SLURM = ["-m", "hydra/launcher=slurm"]


@pytest.fixture(scope="module")
def cluster():
    with pytest.MonkeyPatch.context() as patch, local_slurm.running(patch):
        yield


@pytest.fixture(autouse=True)
def empty_queue(cluster, folder):
    yield
    ask("scancel", "--partition=tests")
    wait_for(lambda: not queued("PENDING,RUNNING,COMPLETING"))


def submit(*arguments):
    """The exit status, the output and the errors."""
    process = start(*arguments)
    try:
        out, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert "Traceback" not in errors
    return process.returncode, out, errors


def test_a_sweep_gives_the_local_table():
    sweep = [*TINY, "schemes=FD-IRS-RB", "drops=8", "snr_db=0,10"]
    assert irsfd("-m", *sweep, "output=local") == 0
    status, out, errors = submit(*SLURM, *sweep, "hydra.launcher.mem_per_cpu=1G", "output=out")
    assert status == 0, errors
    assert re.search(r"Sent 2 jobs to Slurm as \d+\. Logs: \S+out", out) and "on the CPU" in out
    assert Path("out/summary.csv").read_text() == Path("local/summary.csv").read_text()


def test_failed_and_killed_jobs_leave_the_others_tables():
    Path("raise").touch()
    Path("die").touch()
    status, _, errors = submit(*SLURM, *TOY, "solver.mishap=raise,die,none")
    assert status == 1 and "2 of 3 jobs failed" in errors and "no result" in errors
    log = re.search(r"the toy broke\. Its log is (\S+)", errors)[1]
    assert "toy_solvers.py" in Path(log).read_text()
    assert len(read_table("out/summary.csv")) == 4


def test_a_refused_submission_still_reports_what_the_store_holds():
    assert irsfd(*TOY) == 0
    Path("out/summary.csv").unlink()
    status, _, errors = submit(*SLURM, *TOY, "snr_db=10,20", "hydra.launcher.partition=absent")
    assert status == 1 and "refused" in errors.splitlines()[-1] and "partition" in errors
    assert len(read_table("out/summary.csv")) == 4


def test_the_gpu_preset_refuses_a_node_with_no_gpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    launcher = ["hydra/launcher=slurm_gpu", "hydra.launcher.gpus_per_node=null"]
    status, _, errors = submit("-m", *TOY, *launcher)
    assert status == 1 and "finds no GPU" in errors
    assert not list(Path().glob("out/**/*.npz"))


def test_no_duplicates_are_queued_and_ctrl_c_cancels():
    held = [*SLURM, *TOY, "snr_db=0,10", "+hydra.launcher.additional_parameters.begin=now+1hour"]
    # A shell's background job ignores Ctrl-C, and would pass that on to the command.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    first = start(*held)
    signal.signal(signal.SIGINT, before)
    try:
        assert first.stdout.readline().startswith("Sent 2 jobs")
        status, _, errors = submit(*held)
        assert status == 2 and "already in Slurm's queue" in errors and len(queued()) == 2
    finally:
        first.send_signal(signal.SIGINT)
        status, errors = finish(first)
    assert status == 130 and "cancelled" in errors and not queued()


def test_jobs_outlive_their_submitter():
    process = start(*SLURM, *TOY)
    assert process.stdout.readline().startswith("Sent 1 job")
    process.kill()
    finish(process)
    wait_for(lambda: not queued())
    assert irsfd("redraw", "out") == 0
    assert read_table("out/summary.csv")[0]["drops"] == "4"


def test_a_job_that_runs_out_of_time_is_queued_again_and_resumes():
    Path("hang").touch()
    # Slurm's shortest limit is a minute, and it may warn a minute sooner than it is asked to.
    limit = ["hydra.launcher.timeout_min=2", "hydra.launcher.signal_delay_s=1"]
    process = start(*SLURM, *TOY, "solver.mishap=[none,hang]", *limit)
    try:
        wait_for(lambda: list(Path().glob("out/store/series/*/*.npz")))
        (early,) = Path().glob("out/store/series/*/*.npz")
        written = early.stat().st_mtime_ns
        ask("scontrol", "update", f"JobId={queued()[0]}", "TimeLimit=1")
    finally:
        status, errors = finish(process)
    assert status == 0, errors
    assert "Requeued job" in "".join(x.read_text() for x in Path().glob("out/.submitit/*/*.out"))
    assert len(read_table("out/summary.csv")) == 8 and early.stat().st_mtime_ns == written
