"""What a command asked of a folder, kept so that its report can be made again."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from irsfd_jax.atomic import write_atomically
from irsfd_jax.errors import InputError, counted, note
from irsfd_jax.results.earlier import EARLIER, move_files
from irsfd_jax.simulation.experiment import Experiment
from irsfd_jax.simulation.references import Reference
from irsfd_jax.simulation.series import Request
from irsfd_jax.simulation.store import Store, key_of

Plan = dict[Experiment, list[Request]]

_KEPT_PLAN = "plan.json"


def save_plan(output: Path, plan: Plan) -> None:
    store = Store(output)
    store.create()
    content = [
        {"experiment": asdict(experiment), "requests": [asdict(x) for x in requests]}
        for experiment, requests in plan.items()
    ]
    store.write_json("plan", content)


def load_plan(folder: Path) -> Plan:
    """What the last command in an output folder asked for, or the run kept in earlier/."""
    content = Store(folder).read_json("plan")
    if _is_kept_run(folder):
        with suppress(ValueError):
            content = json.loads((folder / _KEPT_PLAN).read_bytes())
    if content is None:
        raise InputError(f"{folder} holds no results. Name the output folder of an irsfd run.")
    plan = {}
    for part in content:
        fields: Any = {
            k: tuple(v) if isinstance(v, list) else v for k, v in part["experiment"].items()
        }
        fields["reference"] = tuple(map(Reference.from_json, fields.get("reference", ())))
        fields["labels"] = tuple(map(tuple, fields.get("labels", ())))
        plan[Experiment(**fields)] = [Request(**request) for request in part["requests"]]
    return plan


def last_settings(output: Path) -> list[dict[str, Any]]:
    """Those of each result that the last command in this folder asked for."""
    return [x["settings"] for x in _requests(Store(output).read_json("plan"))]


def store_behind(folder: Path) -> tuple[Store, str]:
    """The store that a folder's report comes from, and the name there of the report's record."""
    if _is_kept_run(folder):
        return Store(folder.resolve().parents[1]), f"{EARLIER}/{folder.resolve().name}"
    return Store(folder), "published"


def keep_other_revisions(output: Path, revision: int) -> None:
    """Before a run: say if the folder has drops of another revision, and keep their report."""
    store = Store(output)
    # The first revision did not name itself.
    revisions = {
        key: description.get("revision", 1)
        for key in store.filled_keys()
        if (description := store.read_json(f"series/{key}/settings"))
    }
    others = {key: each for key, each in revisions.items() if each != revision}
    if not others:
        return
    last = store.read_json("plan")
    if old := [others[x["key"]] for x in _requests(last) if x["key"] in others]:
        _keep_last_run(store, output / EARLIER / f"revision{old[0]}_{key_of(last)[:8]}", last)
    kept = sorted(x.parent for x in (output / EARLIER).glob(f"revision*/{_KEPT_PLAN}"))
    note(
        f"{output} holds {counted(len(others), 'result')} of another revision of irsfd, whose "
        "numbers differ. Those drops stay in the store, and are neither reused nor averaged with "
        "new ones." + "".join(f" For their tables: irsfd redraw {x}" for x in kept[-1:])
    )


def _keep_last_run(store: Store, folder: Path, plan: Any) -> None:
    write_atomically(folder / _KEPT_PLAN, json.dumps(plan, indent=1).encode(), durable=True)
    if record := store.read_json("published"):
        names = [Path(name).name for name in record["files"]]
        move_files([x for x in names if not (folder / x).exists()], store.folder.parent, folder)
        store.write_json(store_behind(folder)[1], record)


def _is_kept_run(folder: Path) -> bool:
    return folder.resolve().parent.name == EARLIER and (folder / _KEPT_PLAN).is_file()


def _requests(plan: Any) -> list[dict[str, Any]]:
    return [request for part in plan or [] for request in part["requests"]]
