"""What differs between Hydra's launchers: what their jobs ask for, and which GPUs they get."""

import os
from collections.abc import Container

from hydra.conf import HydraConf
from omegaconf import DictConfig

HERE = "BasicLauncher"  # the jobs run in the submitting process
LOCAL, SLURM = SUBMITIT = "LocalLauncher", "SlurmLauncher"

# The submitter's GPUs. submitit's local executor overwrites CUDA_VISIBLE_DEVICES.
GPUS_TO_SHARE = "IRSFD_GPUS_TO_SHARE"
# What Slurm refuses beside each request of the presets.
_RIVAL_REQUESTS = {
    "mem_gb": {"mem_per_cpu", "mem_per_gpu"},
    "cpus_per_task": {"cpus_per_gpu"},
    "gpus_per_node": {"gpus_per_task", "gpus"},
}


def kind_of(launcher: DictConfig) -> str:
    return str(launcher.get("_target_")).rpartition(".")[2]


def adjust_requests(launcher: DictConfig, typed: Container[str]) -> None:
    """The defaults give way. `typed` has the keys that the user gave."""
    if kind_of(launcher) == SLURM:
        asked = {key for key, value in launcher.items_ex(resolve=False) if value is not None}
        asked |= {key.replace("-", "_") for key in launcher.additional_parameters}
        asked |= {"gpus"} if "gpu" in str(launcher.gres) else set()
        for key, rivals in _RIVAL_REQUESTS.items():
            if asked & rivals and f"hydra.launcher.{key}" not in typed:
                launcher[key] = None
    # submitit would end a job on the user's own machine after an hour.
    is_preset = kind_of(launcher) == LOCAL and "hydra.launcher.timeout_min" not in typed
    if is_preset and launcher.timeout_min == 60:
        launcher.timeout_min = 60 * 24 * 365


def take_share_of_gpus(settings: HydraConf) -> None:
    """Before JAX starts: the jobs take the GPUs in turn."""
    if kind_of(settings.launcher) == LOCAL and (count := settings.launcher.gpus_per_node):
        gpus = os.environ[GPUS_TO_SHARE].split(",")
        own = (gpus[(settings.job.num * count + index) % len(gpus)] for index in range(count))
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(own))


def asks_slurm_for_gpu(settings: HydraConf) -> bool:
    if kind_of(launcher := settings.launcher) != SLURM:
        return False
    is_asked = launcher.gpus_per_node or launcher.gpus_per_task or "gpu" in str(launcher.gres)
    return bool(is_asked) or settings.runtime.choices["hydra/launcher"] == "slurm_gpu"
