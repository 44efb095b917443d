"""What a command asked of a folder, so that its report can be made again.

Whatever a new report would replace, and does not extend, moves to earlier/.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from irsfd_jax.atomic import despite_stale_handles, write_atomically
from irsfd_jax.config.experiment import Experiment
from irsfd_jax.config.measures import AUTO
from irsfd_jax.errors import InputError, counted, note
from irsfd_jax.store.records import FIRST_VERSION, WITH_LISTENERS, Store, key_of
from irsfd_jax.store.series import Request

Plan = dict[Experiment, list[Request]]

_KEPT_PLAN = "plan.json"

EARLIER = "earlier"


def save_plan(output: Path, plan: Plan) -> None:
    store = Store(output)
    version = max((x.version for own in plan.values() for x in own), default=FIRST_VERSION)
    version = max(version, WITH_LISTENERS * any(experiment.against for experiment in plan))
    store.create(version)

    def stored(experiment: Experiment) -> dict[str, Any]:
        """The first version of the store has no metric `auto`, and only the newest an `against`."""
        metrics = [
            "simulated" if x == AUTO and version == FIRST_VERSION else x for x in experiment.metrics
        ]
        given = {key: x for key, x in asdict(experiment).items() if x is not None}
        return given | {"metrics": metrics}

    content = [
        {"experiment": stored(experiment), "requests": [asdict(x) for x in requests]}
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
    return {Experiment(**x["experiment"]): [Request(**y) for y in x["requests"]] for x in content}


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


def digest_of(path: Path) -> str | None:
    """None if there is no such file."""

    def read() -> str:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    try:
        return despite_stale_handles(read)
    except FileNotFoundError:
        return None
    except (IsADirectoryError, PermissionError):
        return f"unread {path.lstat().st_mtime_ns}"


def move_files(names: Iterable[str], source: Path, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        with suppress(FileNotFoundError):  # another process was first
            os.replace(source / name, target / name)


def set_aside(folder: Path, names: list[str]) -> Path:
    """The new place is named after the files' content, so nothing there is overwritten."""
    target = folder / EARLIER / key_of({name: digest_of(folder / name) for name in names})[:8]
    move_files(names, folder, target)
    return target


def set_aside_foreign(folder: Path, names: list[str]) -> None:
    note(
        f"{folder} held {', '.join(names)}, which irsfd did not write or which changed since. "
        f"Nothing is overwritten: see {set_aside(folder, names)}."
    )


def make_room(folder: Path, last: Mapping[str, Any] | None, new: Mapping[str, Any]) -> list[str]:
    """`last` and `new` describe reports: their drops, files and digests. Returns what to say."""
    last = last or {"drops": {}, "files": []}
    listed = [Path(name).name for name in last["files"]]
    found = {x: digest for x in [*listed, *new["files"]] if (digest := digest_of(folder / x))}
    # A record with no digests cannot show that a file is unchanged, so none is overwritten.
    known = last.get("digests", {})
    ours = [x for x in listed if x in found and known.get(x, found[x]) == found[x]]
    extended = all(new["drops"].get(key, 0) >= count for key, count in last["drops"].items())
    differing = [name for name in found if found[name] != new["digests"].get(name)]

    if foreign := [x for x in differing if x not in ours and x in new["files"]]:
        set_aside_foreign(folder, foreign)
    leaving = [x for x in ours if not extended or x not in new["files"]]
    leaving += [x for x in ours if x not in leaving and x not in known and x in differing]
    if leaving:
        return [f"The files of an earlier run are now in {set_aside(folder, leaving)}."]
    return []
