"""A run writes where it is told to, loses nothing, and reports what finished."""

from pathlib import Path

import pytest

from irsfd_jax.simulation import points
from tests.command import TOY, finish, irsfd, start
from tests.helpers import read_table

pytestmark = [pytest.mark.whole_chunks, pytest.mark.usefixtures("folder")]


@pytest.mark.parametrize("mode", [[], ["-m"]])
def test_a_tilde_is_the_home_folder(mode, folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder / "home"))
    assert irsfd(*mode, *TOY, "output=~/res") == 0
    assert irsfd("redraw", "~/res") == 0
    assert (folder / "home" / "res" / "summary.csv").exists() and not (folder / "~").exists()


def test_files_that_irsfd_did_not_write_are_kept(capsys):
    names = ["summary.csv", "drops.nc", "wsr_vs_snr.png", "multirun.yaml"]
    Path("out").mkdir()
    for name in [*names, "notes.txt"]:
        Path("out", name).write_text("mine")
    assert irsfd("-m", *TOY) == 0
    assert {x.name: x.read_text() for x in Path("out").glob("earlier/*/*")} == dict.fromkeys(
        names, "mine"
    )
    assert "summary.csv" in capsys.readouterr().err
    assert Path("out/notes.txt").exists() and read_table("out/summary.csv")


def test_so_is_a_table_that_was_edited(capsys):
    assert irsfd(*TOY) == 0
    edited = Path("out/summary.csv").read_text() + "my remark\n"
    Path("out/summary.csv").write_text(edited)
    assert irsfd("redraw", "out") == 0
    assert [x.read_text() for x in Path("out").glob("earlier/*/*")] == [edited]
    assert "changed since" in capsys.readouterr().err


def test_drops_of_an_older_revision_stay_readable_and_apart(monkeypatch, capsys):
    assert irsfd(*TOY, "drops=6") == 0
    old_table, (old_drops,) = Path("out/summary.csv").read_text(), Path().glob("out/**/*.npz")
    monkeypatch.setattr(points, "_REVISION", points._REVISION + 1)
    assert irsfd("redraw", "out") == 0
    assert Path("out/summary.csv").read_text() == old_table
    capsys.readouterr()

    assert irsfd(*TOY) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Note:") and "another revision" in line
    (new_drops,) = set(Path().glob("out/**/*.npz")) - {old_drops}
    assert new_drops.name == "0-4.npz" and new_drops.parent != old_drops.parent
    kept = Path(line.partition("irsfd redraw ")[2])
    (kept / "summary.csv").unlink()
    assert irsfd("redraw", kept) == 0
    assert (kept / "summary.csv").read_text() == old_table


def assert_one_job_failed(errors, reason):
    assert "Traceback" not in errors
    (line,) = (x for x in errors.splitlines() if "Its log is" in x)
    assert reason in line
    assert len(read_table("out/summary.csv")) == 4
    return Path(line.partition("Its log is ")[2]).read_text()


def test_a_failed_job_leaves_the_others_tables_and_a_log(capsys):
    Path("raise").touch()
    assert irsfd("-m", *TOY, "solver.mishap=raise,none") == 1
    assert "toy_solvers.py" in assert_one_job_failed(capsys.readouterr().err, "the toy broke")
    Path("raise").unlink()
    assert irsfd("-m", *TOY, "solver.mishap=raise,none") == 0
    assert len(read_table("out/summary.csv")) == 8


def test_local_jobs_take_the_gpus_in_turn_and_one_may_die(monkeypatch):
    Path("die").touch()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    launcher = ["hydra/launcher=submitit_local", "hydra.launcher.gpus_per_node=1"]
    status, errors = finish(start("-m", *TOY, "solver.mishap=die,none", *launcher))
    assert status == 1
    assert_one_job_failed(errors, "no result")
    assert {x.read_text() for x in Path().glob("gpus_seen_*")} == {"5", "7"}
