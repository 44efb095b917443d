"""Submit a multirun through submitit, and stay with its jobs until each has ended.

Hydra's plugin says nothing, gives up at the first failure, and waits for ever for a job that was
killed where Slurm keeps no accounts.
"""

import os
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import submitit
from hydra.core.utils import JobStatus
from omegaconf import DictConfig

from irsfd_jax.cli.launchers import GPUS_TO_SHARE, SLURM, kind_of
from irsfd_jax.cli.messages import say, say_job_failed
from irsfd_jax.errors import InputError, RunFailed, counted
from irsfd_jax.store.records import Store, key_of

Executor = submitit.AutoExecutor
Job = submitit.Job[Any]
Jobs = list[Job]

# How long a shared file system may take to show the result of a job that has ended.
_RESULT_DELAY_S = 15
_LONGEST_PAUSE_S = 30


def supervise(launcher: DictConfig, store: Store) -> None:
    """Take over the one call by which the plugin submits."""
    slurm = kind_of(launcher) == SLURM
    if not slurm and launcher.gpus_per_node:
        os.environ[GPUS_TO_SHARE] = ",".join(_visible_gpus(launcher.gpus_per_node))

    def submit_and_wait(executor: Executor, function: Any, overrides: Any, *others: Any) -> Jobs:
        record = f"jobs/{key_of(sorted(map(sorted, overrides)))}"
        if slurm:
            _refuse_duplicates(store.read_json(record) or [], store.folder.parent)
            _pass_cores_to_srun(executor)
        jobs: Jobs = []
        try:
            with _ctrl_c_deferred(shield_children=slurm):  # until the jobs' ids are known
                jobs += _submit(executor, function, overrides, *others)
                store.write_json(record, [job.job_id for job in jobs] if slurm else [])
            place = f"Slurm as {_slurm_ids(jobs)}" if slurm else "this machine"
            logs = os.path.commonpath([job.paths.folder for job in jobs])
            print(f"Sent {counted(len(jobs), 'job')} to {place}. Logs: {logs}", flush=True)
            _wait(jobs, slurm)
        except KeyboardInterrupt:
            if jobs:
                _cancel(jobs, slurm)
            raise
        return jobs

    Executor.map_array = submit_and_wait  # type: ignore[method-assign, assignment]
    if slurm and submitit.SlurmExecutor.affinity() < 0:
        raise InputError(
            "Slurm's srun is not on the PATH. Submit from a login node, or give "
            "hydra/launcher=submitit_local."
        )


def _pass_cores_to_srun(executor: Executor) -> None:
    """From Slurm 22.05 to 23.02, `srun` does not inherit them from `sbatch`."""
    export = '[ -z "$SLURM_CPUS_PER_TASK" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK'
    users_own = executor._executor.parameters.get("setup") or []
    executor.update_parameters(slurm_setup=[export, *users_own])


def _visible_gpus(wanted: int) -> list[str]:
    if (chosen := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return chosen.split(",")
    listed = [x for x in (_output_of("nvidia-smi", "-L") or "").splitlines() if x.startswith("GPU")]
    return [str(index) for index in range(len(listed) or wanted)]


def _submit(executor: Executor, *arguments: Any) -> Jobs:
    try:
        return submitit.Executor.map_array(executor, *arguments)
    except RuntimeError as error:
        reason, remedy = " ".join(str(error).split()), "Check the settings of hydra.launcher."
        raise RunFailed(f"the jobs were refused: {reason.rstrip('.')}. {remedy}") from None


def _refuse_duplicates(earlier: list[str], output: Path) -> None:
    if earlier and (waiting := set(earlier) & (_queued("PENDING,RUNNING,SUSPENDED") or set())):
        ids = " ".join(sorted({x.partition("_")[0] for x in waiting}))
        raise InputError(
            f"These jobs are already in Slurm's queue, as {ids}. Wait for them and run "
            f"irsfd redraw {output}, or end them with scancel {ids}."
        )


@contextmanager
def _ctrl_c_deferred(shield_children: bool) -> Iterator[None]:
    pressed = []
    handler = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT] if shield_children else [])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pressed:
        raise KeyboardInterrupt


def _wait(jobs: Jobs, slurm: bool) -> None:
    began, failed, descriptions = time.monotonic(), 0, set()
    last_seen = dict.fromkeys(jobs, began)
    while last_seen:
        time.sleep(min(_LONGEST_PAUSE_S, 0.5 + (time.monotonic() - began) / 50))
        alive = _queued() if slurm else {job.job_id for job in last_seen if not job.done()}
        now = time.monotonic()
        for job in list(last_seen):
            if alive is None or job.job_id in alive:
                last_seen[job] = now
            overdue = now - last_seen[job] > (_RESULT_DELAY_S if slurm else 0)
            if not _has_result(job) and not overdue:
                continue
            del last_seen[job]
            succeeded, text = _outcome(job)
            if not succeeded:
                failed += 1
                log = job.paths.stderr if job.paths.stderr.exists() else job.paths.stdout
                say_job_failed(job.job_id, text, log)
            elif text not in descriptions:
                descriptions.add(text)
                print(f"Job {job.job_id} is done. {text}", flush=True)
    if failed:
        raise RunFailed(
            f"{failed} of {counted(len(jobs), 'job')} failed. Run the command again to resume."
        )


def _has_result(job: Job) -> bool:
    with suppress(OSError):  # a listing gets past NFS's memory that a file was missing
        return job.paths.result_pickle.name in os.listdir(job.paths.folder)
    return False


def _outcome(job: Job) -> tuple[bool, str]:
    """Whether the job succeeded, and what it ran on or why it failed."""
    if not _has_result(job):
        return False, "it ended with no result: cancelled, killed, or out of memory or time"
    try:
        result = job.results()[0]
    except RuntimeError:
        return False, "it stopped on an error outside the simulation"
    return result.status == JobStatus.COMPLETED, str(result._return_value)


def _cancel(jobs: Jobs, slurm: bool) -> None:
    if not slurm:
        for job in jobs:
            job.cancel()
    elif _output_of("scancel", *_slurm_ids(jobs).split()) is None:
        say(f"scancel failed. Run scancel {_slurm_ids(jobs)}")
        return
    say("the unfinished jobs are cancelled.")


def _slurm_ids(jobs: Jobs) -> str:
    return " ".join(dict.fromkeys(job.job_id.partition("_")[0] for job in jobs))


def _queued(states: str | None = None) -> set[str] | None:
    """The user's jobs that have not ended. None if Slurm does not answer."""
    options = ["--noheader", "--all", "--array", "--format=%i", f"--user={os.getuid()}"]
    listing = _output_of("squeue", *options, *([f"--states={states}"] if states else []))
    return None if listing is None else set(listing.split())


def _output_of(*command: str) -> str | None:
    # A user's defaults for these commands could hide our jobs from them.
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=120, env=plain
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
