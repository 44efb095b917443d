"""Whatever happens to a run, running it again gives the table of an undisturbed one."""

import errno
import json
import os
import signal
import time

import pytest

from irsfd_jax.simulation import runner
from tests.command import TINY, finish, irsfd, start
from tests.helpers import read_table

pytestmark = pytest.mark.whole_chunks

SWEEP = [*TINY, "schemes=[FD-IRS-RB,FD-IRS-Non-RB]", "snr_db=[0,10]", "drops=480"]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert irsfd(*SWEEP, f"output={folder}") == 0
    return (folder / "summary.csv").read_text()


@pytest.fixture
def computed(monkeypatch):
    """A list of each (scheme, SNR, drop) that gets simulated."""
    drops, simulate = [], runner.simulate_chunk

    def spy(scheme, points, chunk, *others):
        drops.extend((scheme.label, x.settings["snr_db"], i) for x in points for i in chunk)
        return simulate(scheme, points, chunk, *others)

    monkeypatch.setattr(runner, "simulate_chunk", spy)
    return drops


def table_after_running(folder, *changes):
    assert irsfd(*SWEEP, f"output={folder}", *changes) == 0
    return (folder / "summary.csv").read_text()


def stop_midway(folder, how, chunks):
    # A shell's background job ignores Ctrl-C, and would pass that on to the command.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(*SWEEP, f"output={folder}")
    signal.signal(signal.SIGINT, before)
    deadline = time.monotonic() + 200
    while len(list(folder.glob("store/series/*/*.npz"))) < chunks:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)
    process.send_signal(how)
    return finish(process)


def test_after_kill_9(tmp_path, undisturbed, computed, capsys):
    assert stop_midway(tmp_path, signal.SIGKILL, chunks=12)[0] == -signal.SIGKILL
    assert irsfd("redraw", tmp_path) == 0
    assert "unfinished" in capsys.readouterr().out and not computed
    # What a kill in the middle of a write leaves.
    (next(tmp_path.glob("store/series/*")) / ".0123.partial").write_bytes(b"PK")
    assert table_after_running(tmp_path) == undisturbed
    assert 0 < len(computed) <= 4 * 480 - 12 * 28


def test_after_ctrl_c(tmp_path, undisturbed):
    status, errors = stop_midway(tmp_path, signal.SIGINT, chunks=6)
    assert status == 130 and "Traceback" not in errors
    assert "again to resume" in errors.splitlines()[-1]
    assert table_after_running(tmp_path) == undisturbed


@pytest.mark.parametrize("room", [0, 4, 30])
def test_after_a_full_disk(tmp_path, undisturbed, capsys, room):
    replace, written = os.replace, iter(range(10**6))

    def fill_up(source, target):
        if next(written) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", fill_up)
        assert irsfd(*SWEEP, f"output={tmp_path}") == 1
    assert "No space left on device" in capsys.readouterr().err.splitlines()[-1]
    assert not list(tmp_path.rglob("*.partial"))
    assert table_after_running(tmp_path) == undisturbed


def test_after_damage_to_the_store(tmp_path, undisturbed, computed):
    table_after_running(tmp_path)
    cut, flipped, emptied, _ = tmp_path.glob("store/series/*/*.npz")
    cut.write_bytes(cut.read_bytes()[:-100])
    flipped.write_bytes(flipped.read_bytes()[:5000] + b"damage" + flipped.read_bytes()[5006:])
    emptied.write_bytes(b"")
    (tmp_path / "store" / "plan.json").write_text("{")
    computed.clear()
    assert table_after_running(tmp_path) == undisturbed
    assert len(computed) == 3 * 480


def test_two_processes_on_one_folder(tmp_path, undisturbed, computed):
    both = [start(*SWEEP, f"output={tmp_path}") for _ in range(2)]
    assert [finish(process)[0] for process in both] == [0, 0]
    assert (tmp_path / "summary.csv").read_text() == undisturbed
    assert table_after_running(tmp_path) == undisturbed and not computed


@pytest.mark.batched  # a smaller job has another form, and so other round-off
def test_more_drops_points_and_schemes_compute_only_what_is_missing(
    tmp_path, undisturbed, computed
):
    table_after_running(tmp_path, "drops=50", "snr_db=10", "schemes=FD-IRS-RB")
    assert table_after_running(tmp_path, "snr_db=[0,10]") == undisturbed
    assert len(computed) == len(set(computed)) == 4 * 480
    assert not (tmp_path / "earlier").exists()


def test_other_physics_is_not_mixed_in_and_overwrites_nothing(tmp_path, computed):
    first = table_after_running(tmp_path, "drops=40")
    assert table_after_running(tmp_path, "drops=40", "scenario.si_db=20") != first
    assert [x.read_text() for x in tmp_path.glob("earlier/*/summary.csv")] == [first]
    assert len(computed) == 2 * 4 * 40
    assert table_after_running(tmp_path, "drops=40") == first and len(computed) == 2 * 4 * 40


def test_the_store_says_how_it_was_made_and_refuses_a_later_format(tmp_path, capsys):
    table_after_running(tmp_path, "drops=2")
    (record,) = (json.loads(x.read_text()) for x in tmp_path.glob("store/runs/*.json"))
    assert record["config"]["scenario"]["bs_tx_antennas"] == 3
    assert record["versions"]["jax"] and record["device"]
    (tmp_path / "store" / "format.json").write_text('{"format_version": 8}')
    assert irsfd(*SWEEP, f"output={tmp_path}") == 2
    assert "format version 8" in capsys.readouterr().err


def test_redraw_restores_every_file_without_simulating(tmp_path, computed):
    table_after_running(tmp_path, "drops=40")
    before = {x.name: x.read_bytes() for x in tmp_path.glob("*.*")}
    for name in before:
        (tmp_path / name).unlink()
    computed.clear()
    assert irsfd("redraw", tmp_path) == 0
    assert {x.name: x.read_bytes() for x in tmp_path.glob("*.*")} == before and not computed


def test_each_result_stops_on_precision_or_at_the_cap(tmp_path):
    settings = ["half_width=0.1", "drops=300", "snr_db=[-10,10]"]
    table = table_after_running(tmp_path / "a", *settings)
    rows = read_table(tmp_path / "a" / "summary.csv")
    assert {(x["snr_db"], x["stopped"]) for x in rows} == {("-10", "half_width"), ("10", "drops")}
    for row in rows:
        if row["stopped"] == "half_width":
            assert float(row["ci_high"]) - float(row["mean"]) <= 0.1 and int(row["drops"]) < 300
        else:
            assert row["drops"] == "300"
    table_after_running(tmp_path / "b", "drops=333", "snr_db=[-10,10]")
    assert table_after_running(tmp_path / "b", *settings) == table, "spare drops move no stop"
