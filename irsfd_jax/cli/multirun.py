"""Hydra's jobs: one alone or those of a multirun, before their launch, at work, and after it."""

import importlib
import math
import os
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, cast

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.conf import HydraConf
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, RangeSweep
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from irsfd_jax.atomic import write_atomically
from irsfd_jax.cli.compose import run_of
from irsfd_jax.cli.launchers import HERE, SUBMITIT, asks_slurm_for_gpu, kind_of, take_share_of_gpus
from irsfd_jax.cli.messages import errors_in_one_line, say_job_failed
from irsfd_jax.cli.report import report, report_what_finished, what_runs_where
from irsfd_jax.engine.devices import on_cpu
from irsfd_jax.errors import InputError, InputWarning, RunFailed, note
from irsfd_jax.limits import check_point_count
from irsfd_jax.simulation.runner import announce, compute
from irsfd_jax.simulation.runs import Run
from irsfd_jax.simulation.sources import OpenFiles
from irsfd_jax.store.plan import set_aside_foreign
from irsfd_jax.store.records import Store

_FOR_THE_REPORT = (
    "irsfd_jax.results.publish",
    "scipy.special",
    "matplotlib.backends.backend_pdf",
    "fontTools.subset",
    "h5netcdf",
)


class SweepPlanner(Callback):
    """Checks every job of a multirun before the first is launched."""

    runs: ClassVar[list[Run]] = []

    @errors_in_one_line()  # Hydra would turn an exception here into a warning
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.runs[:] = _runs_of(config)
        launcher, output = config.hydra.launcher, Path(self.runs[0].output or "")
        if kind_of(launcher) in SUBMITIT:
            from irsfd_jax.cli.submission import supervise  # submitit is optional

            supervise(launcher, Store(output))
        # Where the jobs' outputs differ, the command as a whole has none.
        if dict(config.hydra.sweep.items_ex(resolve=False))["dir"] == "${output}":
            config.hydra.sweep.dir = str(output)
        announce(self.runs, runs_here=kind_of(launcher) == HERE)
        record = Path(config.hydra.sweep.dir) / "multirun.yaml"  # Hydra is about to write it
        if record.is_file() and SweepPlanner.__name__.encode() not in record.read_bytes():
            set_aside_foreign(record.parent, [record.name])
        if kind_of(launcher) == HERE:
            print(what_runs_where(self.runs), flush=True)

    @classmethod
    def report(cls, whole: bool) -> None:
        """After the last job. If the sweep is not `whole`, some results may have no drops."""
        runs, cls.runs = cls.runs, []
        (report if whole else report_what_finished)(runs)


def _runs_of(config: DictConfig) -> list[Run]:
    loader = GlobalHydra.instance().config_loader()
    arguments = [f"{k}={v}" for k, v in (config.hydra.sweeper.get("params") or {}).items()]
    arguments += cast(list[str], OmegaConf.to_container(config.hydra.overrides.task))
    parsed = OverridesParser.create(loader).parse_overrides(arguments)
    # Hydra writes out even a range that a later value of its key replaces.
    check_point_count(max(map(_sweep_length, parsed), default=1))
    last = {override.get_key_element(): override for override in parsed}
    check_point_count(count := math.prod(map(_sweep_length, last.values())))
    files: OpenFiles = {}
    runs, points = [], []
    for each in BasicSweeper.split_arguments(list(last.values()), None)[0]:
        own = loader.load_sweep_config(config, each)
        runs.append(run_of(own, own.hydra, files))
        points.append(len(runs[-1].sweep.points))
        check_point_count(sum(points) + (count - len(runs)) * min(points))
    return runs


def _sweep_length(override: Override) -> float:
    """How many values an override has. A range is not written out."""
    if not override.is_sweep_override():
        return 1
    sweep: Any = override.value()
    if not isinstance(sweep, RangeSweep):
        return sum(1 for _ in override.sweep_string_iterator())
    start, stop, step = (float(x or 0) for x in (sweep.start, sweep.stop, sweep.step))
    length = (stop - start) / step if step else math.nan
    if not length > 0:
        raise InputError(f"{override.input_line} is empty. Give range(start,stop,step).")
    return math.ceil(length) if math.isfinite(length) else length


def run_job(config: DictConfig) -> str | None:
    """In whichever process its launcher gives it. One of a multirun returns what ran where."""
    if (settings := HydraConfig.get()).mode != RunMode.MULTIRUN:
        _run_alone(config, settings)
        return None
    try:
        return _run_launched(config, settings)
    except Exception as error:
        reason = " ".join(str(error).strip().split("\n\n")[0].split())
        if not isinstance(error, InputError):
            reason = f"{type(error).__name__}: {reason}"
        if kind_of(settings.launcher) in SUBMITIT:  # it goes to the log that the submitter names
            traceback.print_exc()
            raise RunFailed(reason) from None
        log = Path(settings.sweep.dir) / "store" / "logs" / f"job_{settings.job.num}.log"
        with suppress(OSError):
            write_atomically(log, f"{settings.overrides.task}\n{traceback.format_exc()}".encode())
        say_job_failed(settings.job.num, reason, log)
        raise RunFailed("not all jobs finished. Run the command again to resume.") from None


@errors_in_one_line()
def _run_alone(config: DictConfig, settings: HydraConf) -> None:
    runs = [run_of(config, settings, {})]
    if kind_of(settings.launcher) != HERE:
        launcher = settings.runtime.choices["hydra/launcher"]
        note(f"hydra/launcher={launcher} needs -m. Without it, all runs here, in one process.")
    if settings.sweeper.get("params"):
        note("hydra.sweeper.params needs -m. Without it, those values are not swept.")
    announce(runs)
    print(what_runs_where(runs), flush=True)
    with ThreadPoolExecutor(1) as pool:  # the kernels leave Python idle
        compute(runs, meanwhile=partial(pool.map, importlib.import_module, _FOR_THE_REPORT))
    report(runs)


def _run_launched(config: DictConfig, settings: HydraConf) -> str:
    take_share_of_gpus(settings)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the submitter's to say
        runs = [run_of(config, settings, {})]
    if asks_slurm_for_gpu(settings) and on_cpu():
        raise InputError(
            f"JAX finds no GPU on {os.environ.get('SLURMD_NODENAME', 'this node')}. Install "
            "'.[cuda]' and choose a partition with GPUs, or give hydra/launcher=slurm."
        )
    if kind_of(settings.launcher) != HERE:
        print(f"Job {settings.job.num}: {what_runs_where(runs)}", flush=True)
    compute(runs)
    return what_runs_where(runs)
