"""The jobs of a multirun, known before Hydra launches them and after they end."""

import itertools
from typing import Any, ClassVar, cast

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from irsfd_jax.cli.compose import run_of
from irsfd_jax.cli.messages import errors_in_one_line
from irsfd_jax.commands import job
from irsfd_jax.commands.channel_settings import OpenFiles
from irsfd_jax.commands.settings import Run


class SweepPlanner(Callback):
    """Checks every job of a multirun before the first is launched."""

    runs: ClassVar[list[Run]] = []

    @errors_in_one_line()  # Hydra would turn an exception here into a warning
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        loader = GlobalHydra.instance().config_loader()
        arguments = [f"{k}={v}" for k, v in (config.hydra.sweeper.get("params") or {}).items()]
        arguments += cast(list[str], OmegaConf.to_container(config.hydra.overrides.task))
        choices = {}
        for override in OverridesParser.create(loader).parse_overrides(arguments):
            if override.is_sweep_override():
                values = list(override.sweep_string_iterator())
            else:
                values = [override.get_value_element_as_str()]
            key = override.get_key_element()
            choices[key] = [f"{key}={value}" for value in values]
        jobs = itertools.product(*choices.values())
        files: OpenFiles = {}
        self.runs[:] = [
            run_of(loader.load_sweep_config(config, list(each)), files) for each in jobs
        ]
        if config.hydra.launcher._target_.endswith("BasicLauncher"):  # others run elsewhere
            for run in self.runs:
                job.check_fits(run)
        job.announce(self.runs)
