"""What a command means, and what is refused before any work."""

from pathlib import Path

import pytest

import irsfd_jax as irs
from tests.command import irsfd, run_of

HEADER = "# @package _global_\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_experiment(text):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(HEADER + text)
    return ["--config-dir", "conf", "experiment=mine"]


def refusal(capsys, *arguments):
    assert irsfd(*arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert {x.name for x in Path().iterdir()} <= {"conf"}
    return line


@pytest.mark.parametrize(
    ("arguments", "solvers"),
    [
        ("", [irs.EWMMSE()]),
        ("experiment=wsr_vs_rho", [irs.EWMMSE()]),
        ("solver=accelerated", [irs.Accelerated]),
        ("experiment=one_point", [irs.Accelerated]),
        ("experiment=rate_cdf solver.max_iterations=7", [irs.Accelerated]),
        ("experiment=wsr_vs_irs_size", [irs.Accelerated]),
        ("experiment=one_point solver=ewmmse", [irs.EWMMSE()]),
        ("experiment=one_point solver.mm_steps=5", [irs.EWMMSE(mm_steps=5)]),
        ("experiment=one_point ++solver.mm_steps=5", [irs.EWMMSE(mm_steps=5)]),
        ("experiment=one_point solver._target_=irsfd_jax.EWMMSE", [irs.EWMMSE()]),
        ("experiment=one_point compare_with=accelerated", [irs.EWMMSE(), irs.Accelerated]),
        ("experiment=one_point compare_with=ewmmse", [irs.Accelerated, irs.EWMMSE()]),
        ("channels=file", [irs.Accelerated]),
        ("channels=file experiment=wsr_vs_snr", [irs.Accelerated]),
        ("channels=file solver.mm_steps=5", [irs.EWMMSE(mm_steps=5)]),
        ("channels=file experiment=wsr_vs_rho solver.mm_steps=5", [irs.EWMMSE(mm_steps=5)]),
    ],
)
def test_the_solver_that_a_command_means(arguments, solvers, channel_file):
    path = [f"channels.path={channel_file}"] * ("channels=file" in arguments)
    points = run_of(*arguments.split(), *path, "snr_db=10", "rho=0.1", "irs_size=4").sweep.points
    found = [x.solver if isinstance(x.solver, irs.EWMMSE) else type(x.solver) for x in points]
    assert found == solvers


def test_a_users_experiment_that_sets_mm_steps_means_ewmmse(capsys):
    assert irsfd(*save_experiment("solver: {mm_steps: 5}"), "--cfg", "job", "-p", "solver") == 0
    text = capsys.readouterr().out
    assert "EWMMSE" in text and "mm_steps: 5" in text and "warm_up" not in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("export a.npz scenario=[paper,blocked]", "-m scenario=paper,blocked"),
        ("experiment=[bounds,rate_cdf]", "-m experiment=bounds,rate_cdf"),
        ("solver=[ewmmse,accelerated]", "compare_with"),
        ("channels=[random,file]", "-m channels=random,file"),
        ("-m hydra/launcher=[joblib,basic]", "Choose one"),
        ("error_draws=1e9", "to 100000"),
        ("-m error_draws=8,1e9", "to 100000"),
        ("score a.npz b.npz --error-draws 1e9", "to 100000"),
        ("-m seed=range(0,1000000000)", "limit of 10,000"),
        ("-m snr_db=range(0,1,1e-9)", "limit of 10,000"),
        ("-m seed=range(1000) drops=range(1,1001) error_draws=range(1,1001)", "limit of 10,000"),
        ("-m seed=range(2000)", "limit of 10,000"),  # each job has nine values of the SNR
        ("-m seed=shuffle(range(1000000000))", "limit of 10,000"),
        ("-m seed=sort(range(1000000000))", "limit of 10,000"),
        ("-m seed=int(range(1e9))", "limit of 10,000"),
        ("-m seed=range(5,0)", "is empty"),
        (" ".join(f"{x}={list(range(99))}".replace(" ", "") for x in ("seed", "rho")), "10,000"),
        ("snr_db=" + "[" * 500 + "]" * 500, "32 levels"),
        ("rho=${snr_db} snr_db=${rho}", "lead back"),
        ("output=~no_such_user/results", "full path"),
    ],
    ids=lambda x: x[:50],
)
def test_lists_of_choices_and_oversized_requests_are_refused(arguments, words, capsys):
    assert words in refusal(capsys, *arguments.split())


def multiplied(first, later):
    return "\n".join([first, *(later(level) for level in range(1, 12))])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("snr_db: " + "[" * 2000 + "]" * 2000, "32 levels"),
        (multiplied("a0: &a0 [1]", lambda n: f"a{n}: &a{n} [{f'*a{n - 1},' * 9}]"), "aliases"),
        (
            multiplied("a0: [1]", lambda n: f"a{n}: {[f'${{a{n - 1}}}'] * 9}"),
            "Use fewer references",
        ),
        ("snr_db: &a [*a]", "inside itself"),
        (f"snr_db: {[0] * 100_000}", "200,000 bytes"),
        ("defaults: [mine]", "includes itself"),
        ("hydra: {mode: MULTIRUN, sweeper: {params: {seed: range(1000000000)}}}", "10,000"),
    ],
    ids=["deep", "aliases", "references", "cycle", "long", "include", "range"],
)
def test_so_are_config_files(text, words, capsys):
    assert words in refusal(capsys, *save_experiment(text))


def test_a_list_of_choices_in_a_file_is_merged_with_a_note(capsys):
    experiment = save_experiment("defaults:\n  - override /scenario: [paper, blocked]")
    assert irsfd(*experiment, "--cfg", "job") == 0
    assert "-m scenario=paper,blocked" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("asked", "gone"),
    [
        ("mem_per_cpu=2G", "mem_gb"),
        ("mem_per_gpu=2G", "mem_gb"),
        ("cpus_per_gpu=2", "cpus_per_task"),
        ("gres=gpu:a100:1", "gpus_per_node"),
    ],
)
def test_a_slurm_preset_yields_to_a_rival_request(asked, gone, capsys):
    show = ["--cfg", "hydra", "-p", "hydra.launcher"]
    assert irsfd("hydra/launcher=slurm_gpu", f"hydra.launcher.{asked}", *show) == 0
    text = capsys.readouterr().out
    presets = ("mem_gb", "cpus_per_task", "gpus_per_node")
    assert [x for x in presets if f"\n{x}: null" in text] == [gone]
