"""Other papers' scenarios from the command line and from `simulate`."""

import codecs
from pathlib import Path

import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.results.columns import axis_label
from irsfd_jax.store.plan import load_plan
from tests.command import TINY, irsfd, run_of
from tests.helpers import read_table
from tests.toy_solvers import fixed

UNITS = ["scenario.power_bs_dbm=30", "scenario.power_ul_dbm=20", "scenario.noise_dbm=-90"]
DOWNLINK = [*TINY, "scenario.ul_users=0", "solver=toy_solvers.fixed", "drops=4", "output=out"]
DOWNLINK += ["scenario.noise_dbm=-90", "rho=0"]
SMALL = {"irs_size": "2x2", "bs_tx_antennas": 3, "dl_antennas": 2, "streams_dl": 1, "ul_users": 0}
SMALL |= {"power_bs_dbm": 30, "noise_dbm": -90, "rho": 0}


def scenarios(*overrides):
    return [x.source.scenario for x in run_of(*overrides).sweep.points]


def simulate(sweep, channels=None, **options):
    channels = irs.Scenario(**SMALL) if channels is None else channels
    return irs.simulate(channels, sweep, solver=fixed, drops=4, progress=False, **options)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")


def test_units_replace_the_default_sweep_and_refuse_a_stated_snr(folder, capsys):
    assert scenarios(*UNITS) == [irs.Scenario(power_bs_dbm=30, power_ul_dbm=20, noise_dbm=-90)]
    assert len(scenarios(*UNITS, "experiment=wsr_vs_rho")) == 7
    for stated in ("snr_db=30", "experiment=wsr_vs_snr"):
        assert irsfd(*UNITS, stated) == 2
        assert "snr_db and power_ul_dbm contradict" in capsys.readouterr().err
    with pytest.raises(irs.InputError, match="contradict"):
        simulate({"snr_db": [30]})
    assert not (folder / "outputs").exists()


@pytest.mark.parametrize(
    "spelling", [".x=[5,7]", "=[[5,10,0],[7,10,0]]", "=[[5,7],10,0]", ".0=[5,7]"]
)
def test_one_coordinate_is_swept_in_any_spelling(spelling):
    found = scenarios("experiment=one_point", f"scenario.irs_position{spelling}")
    assert [x.irs_position for x in found] == [(5, 10, 0), (7, 10, 0)]


def test_lists_that_are_one_value_are_not_swept():
    (one,) = scenarios(
        "experiment=one_point", "scenario.dl_users=2", "scenario.dl_positions=[[1,2,3],[4,5,6]]",
        "scenario.dl_positions.z=9", "scenario.ul_box=[1,2,3]", "scenario.bs_axis=[0,1,0]",
        "scenario.nmse_db=-10", "scenario.nmse_db.bs_to_bs=-inf",
    )  # fmt: skip
    assert one.dl_positions == ((1, 2, 9), (4, 5, 9)) and one.ul_box == (1, 2, 3)
    assert (one.nmse_db.of("ul_to_bs"), one.nmse_db.of("bs_to_bs")) == (-10, -np.inf)


def test_a_power_sweep_in_one_direction_reads_naturally(folder, capsys):
    assert irsfd(*DOWNLINK, "scenario.power_bs_dbm=[20,30]") == 0
    out = capsys.readouterr().out
    assert "random phases" in out and "no IRS" in out and "FD-" not in out and "HD-" not in out
    rows = read_table(folder / "out" / "summary.csv")
    assert {x["scheme"] for x in rows} == {"FD-IRS-RB", "FD-Random-IRS-RB", "FD-No-IRS-RB"}
    assert sorted({round(float(x["snr_db"]), 1) for x in rows}) == [21.6, 31.6]
    (table,) = (folder / "out").glob("*.dat")
    assert table.read_text().startswith("scenario.power-bs-dbm FD-IRS-RB ")
    results = irs.load_results("out")
    assert results.plot().get_xlabel() == "BS transmit power (dBm)"
    assert legend(results.plot(x="snr_db")) == ["IRS", "random phases", "no IRS"]
    assert legend(results.plot(where={"scheme": "no IRS"})) == ["no IRS"]


def test_the_schemes_of_one_direction():
    def labels(*overrides):
        return [x.label for x in run_of("scenario.ul_users=0", *overrides).sweep.schemes]

    assert len(labels()) == 6 and not any("HD" in x for x in labels())
    assert len(labels("schemes=all")) == len(labels("scenario.ul_users=[0,1]")) == 8
    assert labels("schemes=[irs,random-phases,No-IRS-Non-RB]") == [
        "FD-IRS-RB", "FD-Random-IRS-RB", "FD-No-IRS-Non-RB"
    ]  # fmt: skip


def test_the_irs_place_is_a_numeric_axis():
    sweep = {"irs_position.x": [30, 10, 20], "irs_position.y": [1, 2]}
    results = simulate(sweep, schemes="IRS", by="irs_position.y")
    axes = results.plot()
    assert axes.get_xlabel() == "Position of the IRS, x (m)"
    assert legend(axes) == ["IRS, IRS at y = 1 m", "IRS, IRS at y = 2 m"]
    assert axes.lines[0].get_xdata().tolist() == [10, 20, 30]
    assert len(results.differences) == 3 * 4
    whole = simulate({"irs_position": [[30, 1, 0], [10, 1, 0], [20, 1, 0]]}, schemes="IRS")
    assert "scenario.irs_position" in whole.summary
    np.testing.assert_array_equal(whole.plot().lines[0].get_xydata(), axes.lines[0].get_xydata())
    diagonal = simulate({"irs_position": [[1, 1, 0], [2, 2, 0]]}, schemes="IRS")
    assert len(legend(diagonal.plot(x="irs_position.y"))) == len(legend(diagonal.plot())) == 1


def test_each_number_with_a_unit_has_it_on_its_axis():
    results = simulate({"nmse_db": [-20, -10], "gain_db.irs_to_dl": [-30, -20]}, schemes="IRS")
    assert results.plot().get_xlabel() == "Channel estimation NMSE (dB)"
    assert results.plot(x="gain_db.irs_to_dl").get_xlabel().endswith("downlink user (dB)")
    assert results.summary.query("metric == 'bound'")["mean"].nunique() == 4
    assert axis_label("scenario.direct_loss_db").endswith("(dB)")


def test_powers_and_noises_are_swept_on_a_file():
    gain = np.full((1, 1, 1, 1), 1e-5)
    problem = irs.make_problem(bs_to_dl=gain, power_bs=7, noise_dl=3, streams_dl=1)
    seen = {"power_bs_dbm": [20, 30], "noise_dbm": [-80, -90]}

    def full_power(problem):
        return irs.Design(dl_precoders=problem.power_bs[None, None, None] ** 0.5)

    table = irs.simulate(problem, seen, schemes="no-IRS", solver=full_power).summary
    table = table.query("metric == 'bound'")
    np.testing.assert_allclose(table.snr_db, [0, 10, 10, 20], atol=1e-4)
    np.testing.assert_allclose(table["mean"], np.log2([2, 11, 11, 101]), 1e-5)
    for sweep, message in [({"snr_db": 0}, "contradict"), ({"power_ul_dbm": 0}, "no ul users")]:
        with pytest.raises(irs.InputError, match=message):
            simulate(seen | sweep, problem)


def test_reference_points_are_drawn_tabled_and_kept(folder):
    (folder / "mine").mkdir()
    (folder / "mine" / "theirs.csv").write_text("power,rate\n20,1.5\n25,2\n")
    (folder / "mine" / "study.yaml").write_text(
        "scenario.power_bs_dbm: [20, 30]\nexperiment:\n  reference:\n"
        "    - {label: '=Doe, $5 ${x}', scheme: no IRS, x: [30], y: [4]}\n"
        "    - {label: _Roe 2020, file: theirs.csv, scheme: IRS}\n"
        "    - {label: elsewhere, x: [1], y: [1], axis: irs_size}\n"
    )
    assert irsfd("mine/study.yaml", *DOWNLINK) == 0
    (folder / "mine" / "theirs.csv").unlink()
    assert irsfd("redraw", "out") == 0
    first, second, third = read_table(folder / "out" / "reference.csv")
    assert first["label"] == "'=Doe, $5 ${x}" and first["curve"] == "FD-No-IRS-RB"
    assert float(first["difference"]) == pytest.approx(float(first["mean"]) - 4)
    assert second["mean"] and not third["mean"]
    results = irs.load_results("out")
    assert legend(results.plot())[3:] == [r"=Doe, \$5 \${x}", " _Roe 2020"]
    assert results.plot().lines[-1].get_xydata().tolist() == [[20, 1.5], [25, 2]]
    assert len(legend(results.plot(x="rate"))) == 6
    assert len(next(iter(load_plan(Path("out")))).reference) == 3


@pytest.mark.parametrize(
    "content",
    [
        b"-1,2.5\r\n3,4\r\n",
        codecs.BOM_UTF8 + b'"x";"y"\n"-1";"2,5"\n3;4;\n;\n',
        "# theirs\n−1\t2.5\n3\t4".encode("utf-16"),
        b"x y\n -1   2.5\n\n 3   4e0\n",
    ],
)
def test_a_file_of_points_is_read_as_any_program_saves_it(folder, content):
    (folder / "p.csv").write_bytes(content)
    (found,) = run_of("experiment.reference=[{label:a,file:p.csv}]").experiment.reference
    assert (found.x, found.y) == ((-1, 3), (2.5, 4))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{x:[1],y:[1]}", "no label"),
        ("{label:a,x:[1,2],y:[1]}", "2 x and 1 y"),
        ("{label:a,x:[1]}", "needs x and y"),
        ("{label:a,x:[1],y:[1],scheme:LIS}", "scheme=LIS is unknown"),
        ("{label:a,x:[1],y:[1],where:3}", "where=3"),
        ("{label:a,file:none.csv}", "Check the path"),
        ("{label:a,file:p.csv}", "line 2, is not two numbers"),
    ],
)
def test_bad_reference_points_are_refused(folder, entry, message):
    (folder / "p.csv").write_text("1,2\n1,5,2,5\n")
    with pytest.raises(irs.InputError, match=message):
        run_of(f"experiment.reference=[{entry}]")


def test_the_link_budget_is_that_of_the_drops():
    scenario = irs.Scenario(**SMALL | {"rho": 0.4}, disc_radius=0, nmse_db={"bs_to_irs": -7})
    links = irs.describe(scenario).links.set_index("link")
    problem = irs.draw_problem(scenario, 4000)
    for name, link in problem.links.items():
        gain = np.mean(np.abs(link.estimate) ** 2)
        assert links.gain_db[name] == pytest.approx(10 * np.log10(gain), abs=0.15)
        assert links.nmse_db[name] == pytest.approx(
            10 * np.log10(link.error_var.mean() / gain), abs=0.15
        )
    assert links.distance_m["bs_to_dl"] == pytest.approx(np.hypot(30, 20))
    assert links.snr_db["bs_to_dl"] == pytest.approx(120 + links.gain_db["bs_to_dl"])
    assert irs.describe(scenario).plot(plane="yz").get_ylabel() == "z (m)"


def test_describe_shows_a_slip_and_overwrites_nothing(folder, capsys):
    (folder / "out").mkdir()
    (folder / "out" / "layout.png").write_text("mine")
    assert irsfd("describe", "experiment=jiang", "output=out") == 0
    assert "CHECK" not in capsys.readouterr().out
    assert irsfd("describe", "experiment=jiang", "output=out", "scenario.noise_dbm=-55") == 0
    assert "CHECK: A user's best path has an SNR of only -30 dB" in capsys.readouterr().out
    assert [x.read_text() for x in folder.glob("out/earlier/*/*")] == ["mine"]
    assert (folder / "out" / "layout.pdf").stat().st_size > 5000
    assert not (folder / "out" / "store").exists()


def test_errors_that_drown_a_physical_scenario_are_noted():
    with pytest.warns(irs.InputWarning, match="errors of bs_to_dl are .* above the channel"):
        simulate({"rho": 0.4, "reference_gain_db": -150}, schemes="IRS")


@pytest.mark.parametrize(
    ("name", "power", "published", "their_error"),
    [("zhao", 50, 42.546, 0.1), ("jiang", 15, 3.347, 0.015), ("perovic", 30, 9.04, 0.06)],
)
def test_the_published_scenarios_give_the_published_rates(name, power, published, their_error):
    (scenario,) = scenarios(f"experiment={name}", f"scenario.power_bs_dbm={power}")
    problem = irs.draw_problem(scenario, 64)
    rates = np.asarray(irs.rate_bound(problem, irs.solve(problem)), float)
    assert rates.mean() == pytest.approx(published, abs=3 * np.hypot(rates.std() / 8, their_error))


def test_the_example_moves_the_irs():
    found = scenarios(str(Path(__file__).parents[2] / "examples" / "irs_place.yaml"))
    assert [x.irs_position[0] for x in found] == [5, 25, 50, 75, 95]


@pytest.mark.parametrize("key", ["irs_position.w", "bs_axis.x", "dl_positions.x"])
def test_a_coordinate_that_does_not_exist_is_refused(folder, capsys, key):
    assert irsfd(f"scenario.{key}=3") == 2 and key in capsys.readouterr().err


def test_a_multirun_sweeps_a_coordinate_and_the_hardware(folder):
    swept = [
        "scenario.irs_position.x=5,10",
        "hardware.phase_bits=1,null",
        "scenario.power_bs_dbm=30",
    ]
    assert irsfd("-m", *DOWNLINK, *swept, "schemes=IRS", "experiment.by=phase_bits") == 0
    axes = irs.load_results("out").plot()
    assert legend(axes) == ["IRS, 1 bit", "IRS, continuous phases"]
    assert axes.lines[0].get_xdata().tolist() == [5, 10]
