"""Where irsfd steps into Hydra's composition, which has no hooks.

The steps are installed at import, so that a launcher's processes compose as the submitter does.
"""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra.core.config_store import ConfigStore
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigSource
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from irsfd_jax.checks import as_path, plain
from irsfd_jax.cli import config_checks, launchers
from irsfd_jax.config import keys
from irsfd_jax.config.experiment import Experiment
from irsfd_jax.declarations import Setting, Settings, declared
from irsfd_jax.errors import InputError
from irsfd_jax.model.hardware import HARDWARE_KEYS, Hardware
from irsfd_jax.model.layout import ACCESS
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.scenario.kinds import GRID, PerLink
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.units import DEFAULT_SNR_DB, UNITS

_PAPERS_FIGURES = ("wsr_vs_snr", "wsr_vs_rho")
_ONLY_FOR_EWMMSE = re.compile(r"[+~]*solver(\.|=\{.*)mm_steps\b")
_WORD_IN_A_VECTOR = re.compile(r"(scenario\.\w+_(?:positions?|centre|axis|box))\.\D.*")

_read_header = ConfigSource._get_header_dict
_find_source = ConfigRepository._find_object_source
_compose = ConfigLoaderImpl.load_configuration


def _defaults(*classes: type[Settings]) -> dict[str, Any]:
    return {name: _as_typed(own) for cls in classes for name, own in declared(cls).items()}


def _as_typed(own: Setting) -> Any:
    """The default, as a user would write it."""
    if isinstance(own.default, PerLink):
        return dict.fromkeys(own.kind.parts)
    if own.kind is GRID:
        return "x".join(map(str, own.default))
    if isinstance(own.default, float) and own.default.is_integer():
        return int(own.default)
    return None if own.default == () else plain(own.default)


def _register_declared_settings() -> None:
    """The files in conf/ include these, and so repeat no key and no default."""
    scenario, store = _defaults(Scenario), partial(ConfigStore.instance().store, group="declared")
    top = {"experiment": _defaults(Experiment)} | {key: scenario.pop(key) for key in keys.TOP_LEVEL}
    top["hardware"] = _defaults(Hardware, keys.HardwareOptions)
    top |= _defaults(keys.PointOptions, keys.RunOptions)
    store("run", top | {"objective": _defaults(Objective)})
    store("scenario", scenario)
    files_own: dict[str, Any] = {"hardware": dict.fromkeys(HARDWARE_KEYS, keys.FILES_OWN)}
    files_own["objective"] = dict.fromkeys(declared(Objective), keys.FILES_OWN)
    files_own["scenario"] = dict.fromkeys(ACCESS.values(), keys.FILES_OWN)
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
        file = source._normalize_file_name(config_path)
        config_checks.check_config_file(Path(source.path, file))
    return source


def _compose_ours(
    self: ConfigLoaderImpl, config_name: str | None, overrides: list[str], *more: Any, **named: Any
) -> DictConfig:
    def compose(overrides: list[str]) -> DictConfig:
        try:
            config = _compose(self, config_name, overrides, *more, **named)
            config_checks.check_interpolations(config)
        except RecursionError:
            raise InputError(
                "The settings are nested too deeply, or a config file includes itself. "
                "Flatten them."
            ) from None
        return config

    config_checks.refuse_merged_choices(overrides)
    overrides = [y for x in overrides for y in _replacing(_respelled(x))]
    typed = {x.lstrip("+").partition("=")[0] for x in overrides}
    common = [x for x in overrides if not _ONLY_FOR_EWMMSE.match(x)]
    config = compose(common)
    in_units = any(_raw(_raw(config, "scenario"), key) is not None for key in UNITS)
    is_default = config.hydra.runtime.choices.get("experiment") == "wsr_vs_snr"
    if in_units and is_default and "experiment" not in typed:  # it has no SNR to sweep
        overrides = ["experiment=one_point", *overrides]
        return _compose_ours(self, config_name, overrides, *more, **named)
    if solver := _implied_solver(config, common != overrides, overrides):
        config = compose([*overrides, f"solver={solver}"])
        config.hydra.overrides.task.pop()  # each job of a multirun decides for itself
    elif common != overrides:
        config = compose(overrides)
    if in_units and "snr_db" not in typed and _raw(config, "snr_db") == DEFAULT_SNR_DB:
        config.snr_db = None
    for mode in ("run", "sweep"):  # Hydra makes these folders as they are spelled
        with suppress(OmegaConfBaseException):  # reported when the settings are read
            if str(folder := config.hydra[mode].dir).startswith("~"):
                config.hydra[mode].dir = str(as_path("output", folder))
    launchers.adjust_requests(config.hydra.launcher, typed)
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
    is_declared = key == typed.lstrip("+") and not key.startswith(keys.PARAMETERS)
    return override if is_declared else f"++{key}{equals}{value}"


def _replacing(override: str) -> list[str]:
    """Hydra would merge a dict with the experiment's list or dict, and a list with its dict."""
    found = re.match(r"(schemes|own_metrics)=[{[]", override)
    return [f"{found[1]}=null", override] if found else [override]


def _raw(section: object, key: str) -> object:
    """Without resolving it, which may fail."""
    items = section.items_ex(resolve=False) if isinstance(section, DictConfig) else ()
    return dict(items).get(key)


def _implied_solver(config: DictConfig, sets_mm_steps: bool, overrides: list[str]) -> str | None:
    """The solver that a command means without naming one, if it is not the one composed."""
    if any(re.match(r"solver=[^{]", x) for x in overrides):
        return None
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
