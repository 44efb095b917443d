"""Where irsfd steps into Hydra's composition, which has no hooks.

The steps are installed at import, so that a launcher's processes compose as the submitter does.
"""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra.core.config_store import ConfigStore
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigSource
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from irsfd_jax.checks import as_path, plain
from irsfd_jax.cli import config_checks
from irsfd_jax.config import keys
from irsfd_jax.config.experiment import Experiment
from irsfd_jax.declarations import Setting, declared
from irsfd_jax.errors import InputError
from irsfd_jax.model.hardware import HARDWARE_KEYS, Hardware
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.scenario.kinds import GRID, PerLink
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.units import DEFAULT_SNR_DB, UNITS

_PAPERS_FIGURES = ("wsr_vs_snr", "wsr_vs_rho")
_ONLY_FOR_EWMMSE = re.compile(r"[+~]*solver(\.|=\{.*)mm_steps\b")
_WORD_IN_A_VECTOR = re.compile(r"(scenario\.\w+_(?:positions?|centre|axis|box))\.\D.*")
# What Slurm refuses beside each request of the presets.
_RIVAL_REQUESTS = {
    "mem_gb": ("mem_per_cpu", "mem_per_gpu"),
    "cpus_per_task": ("cpus_per_gpu",),
    "gpus_per_node": ("gpus_per_task", "gpus"),
}

_read_header = ConfigSource._get_header_dict
_find_source = ConfigRepository._find_object_source
_compose = ConfigLoaderImpl.load_configuration


def _defaults(*classes: type) -> dict[str, Any]:
    def typed(own: Setting) -> Any:
        if isinstance(own.default, PerLink):
            return dict.fromkeys(own.kind.parts)
        if own.kind is GRID or isinstance(own.default, float):
            return "x".join(map(str, own.default)) if own.kind is GRID else _short(own.default)
        return None if own.default == () else plain(own.default)

    return {name: typed(own) for cls in classes for name, own in declared(cls).items()}


def _short(number: float) -> float:
    return int(number) if number.is_integer() else number


def _register_declared_settings() -> None:
    """The files in conf/ include these, and so repeat no key and no default."""
    scenario, store = _defaults(Scenario), partial(ConfigStore.instance().store, group="declared")
    top = {"experiment": _defaults(Experiment)} | {key: scenario.pop(key) for key in keys.TOP_LEVEL}
    top |= {"hardware": _defaults(Hardware, keys.HardwareOptions)} | _defaults(
        keys.PointOptions, keys.RunOptions
    )
    store("run", top | {"objective": _defaults(Objective)})
    store("scenario", scenario)
    files_own: dict[str, Any] = {"hardware": dict.fromkeys(HARDWARE_KEYS, keys.FILES_OWN)}
    files_own["objective"] = dict.fromkeys(declared(Objective), keys.FILES_OWN)
    files_own |= dict.fromkeys((*keys.TOP_LEVEL, "drops"))
    store("file", {"channels": _defaults(keys.FileOptions)} | files_own)


def install() -> None:
    _register_declared_settings()
    # Hydra misses the `# @package` line behind the byte-order mark that Windows editors write.
    ConfigSource._get_header_dict = staticmethod(  # type: ignore[method-assign, assignment]
        lambda text: _read_header(text.removeprefix("\ufeff"))
    )
    # Not on the source of files itself: Hydra makes that class anew when it looks for plugins.
    ConfigRepository._find_object_source = _find_and_check_file  # type: ignore[method-assign]
    ConfigLoaderImpl.load_configuration = _compose_ours  # type: ignore[method-assign, assignment]


def _find_and_check_file(
    self: ConfigRepository, config_path: str, object_type: ObjectType | None
) -> ConfigSource | None:
    source = _find_source(self, config_path, object_type)
    if source and source.scheme() == "file" and object_type == ObjectType.CONFIG:
        path = Path(source.path) / source._normalize_file_name(config_path)
        config_checks.check_config_file(path)
        config_checks.note_merged_choices(path)
    return source


def _compose_ours(
    self: ConfigLoaderImpl, config_name: str | None, overrides: list[str], *more: Any, **named: Any
) -> DictConfig:
    def compose(overrides: list[str]) -> DictConfig:
        try:
            config = _compose(self, config_name, overrides, *more, **named)
            config_checks.check_interpolations(cast(dict[Any, Any], OmegaConf.to_container(config)))
        except RecursionError:
            raise InputError(
                "The settings are nested too deeply, or a config file includes itself. "
                "Flatten them."
            ) from None
        return config

    config_checks.refuse_merged_choices(overrides)
    overrides = [_respelled(x) for x in overrides]
    common = [x for x in overrides if not _ONLY_FOR_EWMMSE.match(x)]
    config = compose(common)
    in_units = _is_in_units(config)
    is_default = config.hydra.runtime.choices.get("experiment") == "wsr_vs_snr"
    if in_units and is_default and not _is_typed("experiment", overrides):  # it has no SNR to sweep
        overrides = ["experiment=one_point", *overrides]
        return _compose_ours(self, config_name, overrides, *more, **named)
    chosen = any(re.match(r"solver=[^{]", x) for x in overrides)
    if solver := None if chosen else _implied_solver(config, common != overrides, overrides):
        config = compose([*overrides, f"solver={solver}"])
        config.hydra.overrides.task.pop()  # each job of a multirun decides for itself
    elif common != overrides:
        config = compose(overrides)
    if in_units and not _is_typed("snr_db", overrides) and _raw(config, "snr_db") == DEFAULT_SNR_DB:
        config.snr_db = None
    _expand_home(config)
    _yield_to_users_requests(config, overrides)
    _lift_local_time_limit(config, overrides)
    return config


def _respelled(override: str) -> str:
    typed, equals, value = override.partition("=")
    if typed.lstrip("+") == "objective" and not value.startswith("{"):
        return f"++{keys.KIND}{equals}{value}"
    key = keys.key_for_value(typed.lstrip("+"), value.lstrip("[").startswith("{"))
    key = key.replace(".", f".{keys.MOVES}.", 1) if keys.position_of(key) else key
    if vector := _WORD_IN_A_VECTOR.fullmatch(key):
        raise InputError(
            f"{key} is no setting. Give all of {vector[1]}, or the .x, .y or .z of a position."
        )
    return override if key == typed.lstrip("+") else f"++{key}{equals}{value}"


def _raw(section: Any, key: str) -> Any:
    """Without resolving it, which may fail."""
    return (
        dict(section.items_ex(resolve=False)).get(key) if isinstance(section, DictConfig) else None
    )


def _is_in_units(config: DictConfig) -> bool:
    return any(_raw(_raw(config, "scenario"), key) is not None for key in UNITS)


def _is_typed(key: str, overrides: list[str]) -> bool:
    return any(x.lstrip("+").startswith(f"{key}=") for x in overrides)


def _implied_solver(config: DictConfig, sets_mm_steps: bool, overrides: list[str]) -> str | None:
    """The solver that a command means without naming one, if it is not the one composed."""
    choices = config.hydra.runtime.choices
    is_real = any(x.lstrip("+").startswith(("hardware", "objective")) for x in overrides)
    own_system = is_real or choices.get("channels") == "file"
    own_figure = choices.get("experiment") in _PAPERS_FIGURES and own_system
    if choices.get("solver") != "default" and not own_figure:
        return None
    compared = "accelerated" in str(config.get("compare_with")).lower()
    if own_figure:
        return None if sets_mm_steps or compared else "accelerated"
    # A user's file or a changed target may build on EWMMSE's keys.
    reshaped = "mm_steps" in str(config.solver) or "Accelerated" not in str(config.solver)
    return "ewmmse" if sets_mm_steps or compared or reshaped else None


def _expand_home(config: DictConfig) -> None:
    """Hydra makes these folders as they are spelled."""
    for mode in ("run", "sweep"):
        with suppress(OmegaConfBaseException):  # reported when the settings are read
            if str(folder := config.hydra[mode].dir).startswith("~"):
                config.hydra[mode].dir = str(as_path("output", folder))


def _yield_to_users_requests(config: DictConfig, overrides: list[str]) -> None:
    launcher = config.hydra.launcher
    if not str(launcher.get("_target_")).endswith("SlurmLauncher"):
        return
    asked = {key for key, value in launcher.items_ex(resolve=False) if value is not None}
    asked |= {key.replace("-", "_") for key in launcher.additional_parameters}
    asked |= {"gpus"} if "gpu" in str(launcher.gres) else set()
    for key, rivals in _RIVAL_REQUESTS.items():
        if asked & set(rivals) and not _is_typed(f"hydra.launcher.{key}", overrides):
            launcher[key] = None


def _lift_local_time_limit(config: DictConfig, overrides: list[str]) -> None:
    """submitit would end a job on the user's own machine after an hour."""
    launcher = config.hydra.launcher
    is_local = str(launcher.get("_target_")).endswith("LocalLauncher")
    is_typed = _is_typed("hydra.launcher.timeout_min", overrides)
    if is_local and not is_typed and launcher.timeout_min == 60:
        launcher.timeout_min = 60 * 24 * 365
