"""One job: alone, or of a multirun in whichever process its launcher gives it."""

import importlib
import os
import sys
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from omegaconf import DictConfig

from irsfd_jax.atomic import write_atomically
from irsfd_jax.cli.compose import run_of
from irsfd_jax.cli.report import report, what_runs_where
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.errors import InputError, InputWarning, RunFailed, note
from irsfd_jax.simulation.runs import announce, compute, store_of

# The submitter's GPUs. submitit's local executor overwrites CUDA_VISIBLE_DEVICES.
GPUS_TO_SHARE = "IRSFD_GPUS_TO_SHARE"
_FOR_THE_REPORT = (
    "irsfd_jax.results.publish",
    "scipy.special",
    "matplotlib.backends.backend_pdf",
    "fontTools.subset",
    "h5netcdf",
)


def is_local(launcher: Any) -> bool:
    """Whether the jobs run in the submitting process."""
    return bool(launcher._target_.endswith("BasicLauncher"))


def is_submitit(launcher: Any) -> bool:
    return "submitit" in launcher._target_


def is_slurm(launcher: Any) -> bool:
    return bool(launcher._target_.endswith("SlurmLauncher"))


def run_alone(config: DictConfig, settings: HydraConf) -> None:
    run = run_of(config, settings, {})
    if not is_local(settings.launcher):
        launcher = settings.runtime.choices["hydra/launcher"]
        note(f"hydra/launcher={launcher} needs -m. Without it, all runs here, in one process.")
    if settings.sweeper.get("params"):
        note("hydra.sweeper.params needs -m. Without it, those values are not swept.")
    announce([run])
    print(what_runs_where([run]), flush=True)
    with ThreadPoolExecutor(1) as pool:  # the kernels leave Python idle
        imports = partial(pool.map, importlib.import_module, _FOR_THE_REPORT)
        compute(run, store_of(run), meanwhile=imports)
    report([run])


def run_launched_job(config: DictConfig, settings: HydraConf) -> str:
    """Returns what ran where. `settings` are Hydra's own."""
    try:
        return _compute(config, settings)
    except Exception as error:
        reason = " ".join(str(error).strip().split("\n\n")[0].split())
        if not isinstance(error, InputError):
            reason = f"{type(error).__name__}: {reason}"
        if is_submitit(settings.launcher):  # this goes to its log, which the submitter names
            traceback.print_exc()
            raise RunFailed(reason) from None
        log = Path(settings.sweep.dir) / "store" / "logs" / f"job_{settings.job.num}.log"
        with suppress(OSError):
            write_atomically(log, f"{settings.overrides.task}\n{traceback.format_exc()}".encode())
        print(failure_line(settings.job.num, reason, log), file=sys.stderr, flush=True)
        raise RunFailed("not all jobs finished. Run the command again to resume.") from None


def failure_line(name: object, reason: str, log: Path) -> str:
    return f"irsfd: job {name} failed: {reason.rstrip('.')}. Its log is {log}"


def _compute(config: DictConfig, settings: HydraConf) -> str:
    _take_share_of_gpus(settings)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the submitter's to say
        run = run_of(config, settings, {})
    if _asks_slurm_for_gpu(settings) and on_cpu():
        raise InputError(
            f"JAX finds no GPU on {os.environ.get('SLURMD_NODENAME', 'this node')}. Install "
            "'.[cuda]' and choose a partition with GPUs, or give hydra/launcher=slurm."
        )
    description = what_runs_where([run])
    if not is_local(settings.launcher):
        print(f"Job {settings.job.num}: {description}", flush=True)
    compute(run, store_of(run))
    return description


def _take_share_of_gpus(settings: HydraConf) -> None:
    """Before JAX starts: the jobs take the GPUs in turn."""
    if settings.launcher._target_.endswith("LocalLauncher") and settings.launcher.gpus_per_node:
        gpus, count = os.environ[GPUS_TO_SHARE].split(","), settings.launcher.gpus_per_node
        own = (gpus[(settings.job.num * count + index) % len(gpus)] for index in range(count))
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(own))


def _asks_slurm_for_gpu(settings: HydraConf) -> bool:
    launcher = settings.launcher
    return is_slurm(launcher) and bool(
        settings.runtime.choices["hydra/launcher"] == "slurm_gpu"
        or launcher.gpus_per_node
        or launcher.gpus_per_task
        or "gpu" in str(launcher.gres)
    )
