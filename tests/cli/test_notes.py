"""The terminal says what a reader of the tables would otherwise get wrong."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from irsfd_jax.cli.messages import notes_once_each
from irsfd_jax.errors import InputError, note
from irsfd_jax.simulation.advice import on_sweeps
from tests.command import TINY, TOY, irsfd, run_of
from tests.helpers import random_arrays, read_table

pytestmark = pytest.mark.usefixtures("folder")


def doubts(*settings):
    return " ".join(on_sweeps([run_of("experiment=one_point", *settings).sweep]))


def test_a_note_is_printed_once_and_other_warnings_pass(capsys):
    with pytest.warns(RuntimeWarning), notes_once_each():
        note("look.")
        note("look.")
        warnings.warn("other", RuntimeWarning, stacklevel=1)
    assert capsys.readouterr().err == "Note: look.\n"


@pytest.mark.parametrize(
    "sweep",
    [
        "scenario.ul_centre=[[20,0,30],[100,0,150]]",
        "scenario.bs_position=[[0,0,0],[9,0,0]]",
        "scenario.direct_exponent=[2,4]",
        "scenario.gain_at_1m_db=[-30,-40]",
        "scenario.min_distance=[1,50]",
    ],
)
def test_a_sweep_that_moves_the_reference_gain(sweep):
    assert "scenario.reference_gain_db=" in doubts(sweep)
    left = doubts(sweep, "scenario.reference_gain_db=-90")
    assert "g₀" not in left and bool(left) == ("min_distance" in sweep)  # 50 m clamps a link


def test_only_what_the_starting_scenario_sets_counts_as_unasked():
    noise = ["scenario.noise_dbm=-80", "scenario.dl_users=1", "scenario.dl_positions=[[90,0]]"]
    assert not doubts("scenario=downlink", *noise)
    paper = ["rho=0", "scenario.ul_users=0", "scenario.power_bs_dbm=30", *noise]
    assert "bandwidth_mhz has no effect" in doubts(*paper, "scenario.bandwidth_mhz=10")
    with pytest.raises(InputError, match="both place the users"):
        doubts(*paper, "scenario.dl_centre=[100,0,0]")


def test_the_gain_that_is_named_keeps_the_first_points_drops():
    sweep = "scenario.ul_centre=[[20,0,30],[100,0,150]]"
    held = re.search(r"scenario.reference_gain_db=-\d+\.\d+", doubts(sweep))[0]
    before, after = (
        run_of(*TINY, sweep, *more).sweep.points[0].source.draw(0, np.arange(32)).ul_to_bs.estimate
        for more in ([], [held])
    )
    np.testing.assert_allclose(after, before, rtol=1e-3)
    assert not doubts("scenario.dl_centre=[[30,0,20],[150,0,100]]")


def test_it_is_seen_across_jobs_and_across_runs(capsys):
    assert irsfd("-m", *TOY, "scenario.direct_exponent=3,4") == 0
    assert capsys.readouterr().err.count("Note: g₀") == 1
    assert irsfd(*TOY, "scenario.direct_exponent=2") == 0
    assert "the last run in this folder" in capsys.readouterr().err


def test_files_of_different_gains_move_it_too():
    arrays = random_arrays(ul_user=0)
    np.savez("near.npz", **arrays)
    np.savez("far.npz", **arrays | {"bs_to_dl": arrays["bs_to_dl"] / 10})
    both = ["channels=file", "channels.path=[near.npz,far.npz]"]
    assert "channels.reference_gain_db=" in doubts(*both, "snr_db=10")
    assert not doubts(*both)


def test_an_irs_scheme_with_no_irs():
    np.savez("direct.npz", **random_arrays(element=0))
    file = ["channels=file", "channels.path=direct.npz"]
    assert "rates of HD-IRS-RB are" in doubts(*file, "schemes=[HD-IRS-RB,FD-No-IRS-RB]")
    assert "no IRS" not in doubts(*file, "schemes=FD-No-IRS-RB")


def test_a_launcher_without_multirun_and_one_drop(capsys):
    assert irsfd(*TOY, "hydra/launcher=joblib", "drops=1") == 0
    out, err = capsys.readouterr()
    assert "Note: hydra/launcher=joblib needs -m" in err
    assert "on the CPU" in out and "nan" not in out


def test_a_solver_that_stops_short(capsys):
    settings = [*TINY, "schemes=FD-IRS-RB", "drops=4", "snr_db=-10", "solver.tolerance=1e-4"]
    assert irsfd(*settings, "solver.max_iterations=1") == 0
    assert "solver=accelerated" in capsys.readouterr().err
    assert irsfd(*settings, "solver.max_iterations=[1,5000]") == 0
    assert "Note" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("gain=9", "constraint power_bs"), ("modulus=2", "constraint theta"), ("gain=nan", "finite")],
)
def test_a_run_in_which_every_drop_fails(setting, cause, capsys):
    assert irsfd(*TOY, f"solver.{setting}") == 1
    out, err = capsys.readouterr()
    assert cause in out and ("precision" in out) == (cause == "finite")
    assert "every drop failed" in err.splitlines()[-1]
    assert read_table("out/summary.csv")[0]["failed"] == "4"


@pytest.mark.parametrize(
    "arguments", [["solver.flip=[false,true]"], ["-m", "solver.flip=false,true"]]
)
def test_a_boolean_can_be_swept(arguments):
    assert irsfd(*arguments, *TOY) == 0
    assert {x["solver.flip"] for x in read_table("out/summary.csv")} == {"false", "true"}
    assert Path("out/drops.nc").exists()


def test_line_of_sight_alone_has_rank_one():
    sweep = run_of(*TINY, "snr_db=0", "scenario.rician.bs_to_irs=inf").sweep
    link = sweep.points[0].source.draw(0, np.arange(32)).bs_to_irs.estimate
    singular = np.linalg.svd(np.asarray(link), compute_uv=False)
    assert np.all(singular[:, 1] < 1e-5 * singular[:, 0])
    assert irsfd(*TOY, "scenario.rician.bs_to_irs=[1,inf]") == 0
    assert {x["scenario.rician.bs_to_irs"] for x in read_table("out/summary.csv")} == {"1", "inf"}
