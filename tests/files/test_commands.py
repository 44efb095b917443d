"""The command line on users' own files."""

import numpy as np
import pytest
import xarray

import irsfd_jax as irs
from tests.command import TINY, irsfd, run_of
from tests.files.writers import write_mat73
from tests.helpers import gaussian, random_arrays, read_table

FILE = ["channels=file", "channels.path=mes données (1).mat", "solver=ewmmse"]


@pytest.fixture(autouse=True)
def arrays(tmp_path, monkeypatch):
    """A two-user downlink at physical gains, in the current folder."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    arrays = {
        "bs_to_dl": 1e-6 * gaussian(rng, 12, 2, 1, 3),
        "bs_to_irs": 1e-3 * gaussian(rng, 1, 16, 3),
        "irs_to_dl": 3e-4 * gaussian(rng, 12, 2, 1, 16),
    }
    arrays |= {"power_bs_dbm": 30, "noise_dl_dbm": -100, "streams_dl": 1, "error_fraction": 0.01}
    write_mat73("mes données (1).mat", arrays)
    return arrays


def bounds(folder="out", by="scheme"):
    rows = read_table(f"{folder}/summary.csv")
    return {row[by]: float(row["mean"]) for row in rows if row["metric"] == "bound"}


def test_the_optimised_irs_beats_random_phases_and_no_irs(arrays):
    assert irsfd(*FILE, "schemes=[FD-IRS-RB,FD-Random-IRS-RB,FD-No-IRS-RB]", "output=out") == 0
    rates = bounds()
    assert rates["FD-IRS-RB"] > rates["FD-Random-IRS-RB"] + 1 > rates["FD-No-IRS-RB"] + 1
    problem = irs.make_problem(**arrays)
    expected = irs.rate_bound(problem, irs.solve(problem, irs.EWMMSE()).design).mean()
    assert rates["FD-IRS-RB"] == pytest.approx(float(expected), rel=1e-5)
    with xarray.open_dataset("out/drops.nc") as data:
        assert data.user_bound.shape == (3, 1, 12, 2)


def test_snr_rho_and_size_sweep_a_file(arrays, capsys):
    sweep = ["snr_db=20", "rho=[0.5]", "irs_size=[4,16]", "channels.reference_gain_db=-120"]
    assert irsfd(*FILE, *sweep, "drops=99", "schemes=FD-IRS-RB", "output=out") == 0
    assert "holds 12 drops" in capsys.readouterr().err
    powers = {k: np.mean(np.abs(arrays[k]) ** 2, axis=(0, -2, -1)) for k in list(arrays)[:3]}
    errors = {
        f"{k}_error_var": 0.5 / 100**0.6 * x * np.ones((12, 1))[: len(arrays[k])]
        for k, x in powers.items()
    }
    cut = {"bs_to_irs": arrays["bs_to_irs"][:, :4], "irs_to_dl": arrays["irs_to_dl"][..., :4]}
    problem = irs.make_problem(**arrays | errors | cut | {"noise_dl_dbm": -110})
    expected = irs.rate_bound(problem, irs.solve(problem, irs.EWMMSE()).design).mean()
    assert bounds(by="irs_elements")["4"] == pytest.approx(float(expected), rel=1e-4)


def test_users_self_interference_and_shares_sweep_a_file():
    arrays = random_arrays(errors="kronecker", ul_user=3, dl_user=2)
    np.savez("both.npz", **arrays)
    settings = ["scenario.users=1", "scenario.si_db=20", "scenario.ul_share=0.25"]
    (point,) = run_of("channels=file", "channels.path=both.npz", *settings).sweep.points
    problem = point.source.draw(0, np.arange(4))
    for found, expected in (
        (problem.ul_to_dl.error_rx, arrays["ul_to_dl_error_rx"][:, :1, :1]),
        (problem.bs_to_bs.estimate, 10 * arrays["bs_to_bs"]),
        (problem.bs_to_bs.error_var, 100 * arrays["bs_to_bs_error_var"]),
        (problem.weight_ul[0], 0.5 * arrays["weight_ul"][:1]),
        (problem.weight_dl[0], 1.5 * arrays["weight_dl"][:1]),
        (problem.noise_dl[0], arrays["noise_dl"][:1]),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_two_inline_mappings_are_two_points():
    mappings = "channels.mapping=[{error_fraction:0.01},{error_fraction:0.1}]"
    assert len(run_of(*FILE, mappings).sweep.points) == 2


def test_a_changed_file_reuses_no_results(arrays):
    assert irsfd(*FILE, "schemes=FD-IRS-RB", "output=out") == 0
    before = bounds()["FD-IRS-RB"]
    write_mat73("mes données (1).mat", arrays | {"bs_to_dl": 10 * arrays["bs_to_dl"]})
    assert irsfd(*FILE, "schemes=FD-IRS-RB", "output=out") == 0
    assert bounds()["FD-IRS-RB"] > before + 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([*FILE, "irs_size=100"], "irs_size=16 or less"),
        ([*FILE, "scenario.disc_radius=3"], "scenario.disc_radius has no effect"),
        ([*FILE, "scenario.users=3"], "scenario.users=2 or less"),
        (FILE[:1], "channels.path="),
        (FILE[1:], "channels=file"),
        (["inspect", "nothing.mat"], "Check the path"),
        (["export", "mes données (1).mat"], "--force"),
        (["export", "drops.csv"], ".npz or .mat"),
    ],
)
def test_mistakes_end_in_one_line(arguments, words, capsys):
    assert irsfd(*arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_inspect_says_how_well_a_cascade_factors(arrays, capsys):
    cascade = np.einsum("dure,et->duret", arrays.pop("irs_to_dl"), arrays.pop("bs_to_irs")[0])
    np.savez("cascade.npz", **arrays, bs_to_dl_cascaded=cascade)
    assert irsfd("inspect", "cascade.npz") == 0
    assert "errors at -20.0 dB of it; factors into hops that keep 100 %" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::irsfd_jax.InputWarning")
def test_inspect_gives_no_snr_for_channels_that_are_all_zero(capsys):
    np.savez("zeros.npz", bs_to_dl=np.zeros((1, 1, 1, 2)), power_bs=1, noise_dl=1, streams_dl=1)
    assert irsfd("inspect", "zeros.npz") == 0
    text = capsys.readouterr().out
    assert "none: the gain is zero" in text
    assert "1 drop\n" in text


def test_inspect_shows_the_contents_and_the_reading(capsys):
    assert irsfd("inspect", "mes données (1).mat") == 0
    text = capsys.readouterr().out
    assert all(
        x in text for x in ("MATLAB v7.3", "12 x 2 x 1 x 16", "12 drops", "errors at -20.0 dB")
    )


def test_exported_drops_and_designs_score_as_the_run_did(capsys):
    settings = [*TINY, "snr_db=10", "drops=6", "precision=double", "solver=ewmmse"]
    assert irsfd("export", "drops.mat", *settings, "--design", "ours.npz") == 0
    assert irsfd(*settings, "schemes=FD-IRS-RB", "output=out") == 0
    assert irsfd("score", "drops.mat", "ours.npz", "--solver", "ewmmse", "--csv", "each.csv") == 0
    scored = np.mean([float(row["simulated"]) for row in read_table("each.csv")])
    assert scored == pytest.approx(float(read_table("out/summary.csv")[1]["mean"]), rel=1e-7)

    design = dict(np.load("ours.npz"))
    design["dl_precoders"][0] *= 100
    design["theta"][1] = np.angle(design["theta"][1])
    np.savez("theirs.npz", **design)
    assert irsfd("score", "drops.mat", "theirs.npz", "--solver", "ewmmse") == 1
    text = capsys.readouterr().out
    assert all(x in text for x in ("4 of 6 drops", "1 drop breaks power_bs", "breaks theta"))


def test_a_config_saved_on_windows(tmp_path, capsys):
    (tmp_path / "conf é" / "experiment").mkdir(parents=True)
    text = "# @package _global_\r\nexperiment:\r\n  name: été\r\nsnr_db: 7\r\n"
    config = tmp_path / "conf é" / "experiment" / "mine.yaml"
    settings = ["experiment=mine", *FILE, "schemes=FD-IRS-RB", "output=résultats 1"]
    config.write_bytes(text.encode("utf-16"))
    assert irsfd("--config-dir", "conf é", *settings) == 2
    assert "Save it as UTF-8" in capsys.readouterr().err
    config.write_bytes(text.encode("utf-8-sig"))
    assert irsfd("--config-dir", "conf é", *settings) == 0
    assert list(bounds("résultats 1", by="snr_db")) == ["7"]
    assert (tmp_path / "résultats 1" / "été.png").exists()
