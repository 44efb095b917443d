"""`irsfd mine.yaml` means what the same settings mean on the command line."""

import shutil
from pathlib import Path

import pytest

from tests.command import TINY, irsfd, run_of
from tests.helpers import read_table

pytestmark = pytest.mark.usefixtures("folder")


def saved(text, name="mine.yaml", encoding="utf-8"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding=encoding)
    return name


def meaning(*arguments):
    run = run_of(*arguments)
    return run.sweep.requests, run.experiment, run.output


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("rho: [0.1, 1e-2]\ndrops: 1e3", "rho=[0.1,0.01] drops=1000"),
        ("solver: ewmmse\nscenario: blocked", "solver=ewmmse scenario=blocked"),
        ("scenario: blocked\nscenario.si_db: −5", "scenario=blocked scenario.si_db=-5"),
        ("scenario:\n  rician: {bs_to_irs: .inf}", "scenario.rician.bs_to_irs=inf"),
        ("solver: {mm_steps: 5}\nscenario:", "solver.mm_steps=5"),
        ("experiment: wsr_vs_rho\nseed: 010", "experiment=wsr_vs_rho seed=10"),
        ("experiment: {x: rho, by: snr_db}", "experiment.x=rho experiment.by=snr_db"),
        ("irs_size: [4x4, 9]\noutput: a, b (é)", "irs_size=[4x4,9] output='a,\u2423b\u2423(é)'"),
        ("# @package _global_\ndefaults:\n- override /solver: ewmmse", "solver=ewmmse"),
    ],
)
def test_a_file_is_its_arguments(text, arguments):
    typed = [x.replace("\u2423", " ") for x in arguments.split()]
    assert meaning(saved(text)) == meaning("experiment=one_point", "experiment.name=mine", *typed)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_command_line_wins_over_a_file_from_any_editor(encoding):
    file = saved("solver: ewmmse\r\nrho: 1\r\nseed: 4\r\n", "My study.YML", encoding)
    expected = meaning("experiment=one_point", "experiment.name='My study'", "rho=2", "seed=4")
    assert meaning("rho=2", file, "solver=accelerated") == expected


def test_channels_are_found_beside_the_file(channel_file):
    file = saved("channels: {path: h.npz, mapping: {power_bs: 30 dBm}}", "study/mine.yaml")
    shutil.copy(channel_file, "study/h.npz")
    (point,) = run_of(file).sweep.points
    assert point.source.file.problem.power_bs == 1 and point.settings["rho"] == ""


def test_a_file_runs(capsys):
    file = saved("scenario: [paper, blocked]\nexperiment: {by: scenario}\nsolver: ewmmse\ndrops: 4")
    assert irsfd(file, *TINY, "schemes=FD-IRS-RB") == 0
    assert "FD-IRS-RB, blocked" in capsys.readouterr().out
    assert {x["scenario"] for x in read_table("outputs/mine/summary.csv")} == {"paper", "blocked"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("snr: 3", "snr_db"),
        ("rho: 1\nrho: 2", "twice"),
        ("scenario: {si_db: 1}\nscenario.si_db: 2", "twice"),
        ("rho: 0,4", "rho=0,4"),
        ("snr_db=3", "key: value"),
        ("", "no settings"),
        ("rho: [1", "not valid YAML"),
        (None, "No such file"),
    ],
)
def test_a_bad_file_is_refused_in_one_line(text, words, capsys):
    assert irsfd("absent.yaml" if text is None else saved(text)) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
