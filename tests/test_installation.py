"""The package, installed away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.command import TINY

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]
EXPERIMENT = "# @package _global_\nexperiment: {name: mine, x: rho}\nrho: [0.1, 1]\n"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_a_users_experiment_in_an_empty_folder(tmp_path, source):
    copy, site, work = (tmp_path / name for name in ("copy", "site", "work"))
    for folder in ("irsfd_jax", "conf"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, copy)
    if source == "wheel":
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *step)
        package = f"git+{copy.as_uri()}"
    run(*PIP, "install", *OFFLINE, "--target", site, package)
    shutil.rmtree(copy)

    (work / "my conf" / "experiment").mkdir(parents=True)
    (work / "my conf" / "experiment" / "mine.yaml").write_text(EXPERIMENT)
    there = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = run(
        sys.executable, "-c", "from irsfd_jax.cli.compose import CONF; print(CONF)", **there
    )
    assert Path(where.strip()) == site / "irsfd_jax" / "conf"
    settings = ["experiment=mine", *TINY, "schemes=FD-IRS-RB", "drops=2"]
    run(site / "bin" / "irsfd", "--config-dir", "my conf", *settings, **there)
    assert (work / "outputs" / "mine" / "mine.pdf").exists()
