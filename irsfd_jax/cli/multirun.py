"""The jobs of a multirun, known before Hydra launches them and after they end."""

import itertools
import math
from pathlib import Path
from typing import Any, ClassVar, cast

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, RangeSweep
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from irsfd_jax.cli.compose import run_of
from irsfd_jax.cli.launched import is_local, is_submitit
from irsfd_jax.cli.messages import errors_in_one_line
from irsfd_jax.cli.report import report, report_what_finished, what_runs_where
from irsfd_jax.errors import InputError
from irsfd_jax.limits import check_point_count
from irsfd_jax.simulation.runs import Run, announce
from irsfd_jax.simulation.sources import OpenFiles
from irsfd_jax.store.plan import set_aside_foreign
from irsfd_jax.store.records import Store


class SweepPlanner(Callback):
    """Checks every job of a multirun before the first is launched."""

    runs: ClassVar[list[Run]] = []

    @errors_in_one_line()  # Hydra would turn an exception here into a warning
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.runs[:] = _runs_of(config)
        launcher, output = config.hydra.launcher, Path(self.runs[0].output or "")
        if is_submitit(launcher):
            from irsfd_jax.cli.submission import supervise  # submitit is optional

            supervise(launcher, Store(output))
        # Where the jobs' outputs differ, the command as a whole has none.
        if dict(config.hydra.sweep.items_ex(resolve=False))["dir"] == "${output}":
            config.hydra.sweep.dir = str(output)
        announce(self.runs, runs_here=is_local(launcher))
        _spare_foreign_record(Path(config.hydra.sweep.dir) / "multirun.yaml")
        if is_local(launcher):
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
    overrides = {override.get_key_element(): override for override in parsed}
    check_point_count(count := math.prod(map(_sweep_length, overrides.values())))
    choices = [
        [f"{key}={value}" for value in override.sweep_string_iterator()]
        if override.is_sweep_override()
        else [f"{key}={override.get_value_element_as_str()}"]
        for key, override in overrides.items()
    ]
    files: OpenFiles = {}
    runs, points = [], []
    for each in itertools.product(*choices):
        own = loader.load_sweep_config(config, list(each))
        runs.append(run_of(own, own.hydra, files))
        points.append(len(runs[-1].sweep.points))
        check_point_count(sum(points) + (count - len(runs)) * min(points))
    return runs


def _spare_foreign_record(path: Path) -> None:
    """Hydra is about to write this file."""
    if path.is_file() and SweepPlanner.__name__.encode() not in path.read_bytes():
        set_aside_foreign(path.parent, [path.name])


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
