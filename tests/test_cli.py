import pytest

import irsfd_jax as irs
from irsfd_jax.paths import CONF
from tests.command import TINY, irsfd, run_of
from tests.helpers import read_table

EXPERIMENTS = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))

FEWER = {
    "luo_mao": ["irs_size=0", "scenario.access_dl=[linear,rsma]"],
    "access_under_errors": ["scenario.access_dl=[rsma,orthogonal]", "solver.gain=0.01"],
    "access_in_full_duplex": ["scenario.access_ul=linear", "solver.gain=0.01"],
    "zhao_interference": ["hardware.group_size=1", "solver.gain=0.01"],
    "abeywickrama_bits": ["hardware.phase_bits=[2,null]"],
    "wsr_vs_users": ["scenario.users=[1,2]"],
    "rate_region": ["solver=ewmmse"],
    "wsr_vs_bits": ["hardware.phase_bits=[2,null]"],
    "zhao_groups": ["hardware.group_size=4"],
    "yahya": ["hardware.group_size=2", "hardware.reciprocal=false", "solver.gain=0.001"],
    "li_star": ["hardware.star=halves", "solver.gain=0.001"],
    "statistical_phases": ["scenario.coherence_symbols=[1000,2000]"],
    "gain_vs_bandwidth": ["solver=ewmmse", "scenario.subcarriers=3"],
    "training_length": ["scenario.coherence_symbols=2000"],
    "reciprocity": ["hardware.group_size=all", "hardware.reciprocal=false"],
    "zhou_worst_case": ["scenario.dl_antennas=1"],
    "rate_energy_region": ["objective.min_rate_dl=[2,4]"],
    "rate_vs_beam_gain": ["objective.min_rate_dl=[2,4]"],
    "secrecy_with_jamming": ["scenario.extra_streams=[0,2]"],
    "yu_secrecy": ["solver.gain=0.001"],
    "price_of_outage": ["rho=0.4"],
    "coverage_in_umi": ["scenario.bs_rows=3"],
    "double_reflection": ["solver.gain=0.01"],
    "baselines": ["compare_with=null", "solver.gain=0.01"],
    "gain_vs_spacing": ["irs_size=10x10", "scenario.irs_side=1", "scenario.irs_spacing=[0.4,0.5]"],
    "zhou_elements": ["scenario.relative_cascade_error=0.08"],
}
# Other tests solve these systems.
SOLVED_ELSEWHERE = """
    duplex_vs_si zhao jiang perovic wu_zhang outage_vs_errors price_of_fairness wsr_vs_users
    efficiency_vs_irs_size wsr_vs_bits wsr_vs_phase_noise zhao_groups yahya li_star one_vs_two_irs
    active_vs_passive zhou_outage zhou_worst_case zhou_elements rate_under_errors price_of_outage
    reciprocity jiang_pilots training_length statistical_phases wsr_vs_pilots
    zhao_interference irs_between_cells cell_free secrecy_with_jamming yu_secrecy
    luo_mao access_under_errors access_in_full_duplex
    coverage_in_umi gain_vs_spacing double_reflection baselines
"""
for name in SOLVED_ELSEWHERE.split():
    FEWER[name] = [*FEWER.get(name, []), "solver=tests.toy_solvers.fixed"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_default_config_is_the_default_scenario_and_solver():
    (point,) = run_of("snr_db=30").sweep.points
    assert point.source.scenario == irs.Scenario()
    assert point.solver == irs.EWMMSE()
    assert run_of("experiment=bounds").sweep.points[0].solver == irs.Accelerated()


def test_help_names_every_experiment(capsys):
    assert irsfd("--help") == 0
    text = capsys.readouterr().out
    assert all(name in text for name in [*EXPERIMENTS, "Examples", "bs_tx_antennas"])


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("rho=-1", ["rho=-1", "from 0"]),
        ("drops=0", ["drops=0", "from 1"]),
        ("drops=2.5", ["drops=2.5", "whole number"]),
        ("irs_size=10x", ["irs_size=10x", "10x10"]),
        ("snr_db=30dBm", ["snr_db=30dBm", "no unit"]),
        ("snr_db=[]", ["snr_db", "at least one"]),
        ("snr_db=nan", ["snr_db=nan"]),
        ("snr_db=0,10", ["snr_db=[0,10]", "--multirun"]),
        ("snr_db=[0,10", ["snr_db=[0,10", "key=[a,b]"]),
        ("schemes=FD-IRS-RC", ["schemes=FD-IRS-RC", "Did you mean FD-IRS-RB"]),
        ("dropz=5", ["dropz", "Did you mean drops"]),
        ("+dropz=5", ["dropz", "Did you mean drops"]),
        ("streams_ul=3", ["streams_ul", "Did you mean scenario.streams_ul"]),
        ("scenario.si=3", ["scenario.si", "Did you mean scenario.si_db"]),
        ("scenario.streams_dl=6", ["scenario.streams_dl=6", "dl_antennas=5", "at most 5"]),
        ("scenario.weight_dl=[1,2]", ["scenario.weight_dl", "one for each user"]),
        ("scenario.rician.ul_to_bs=-1", ["scenario.rician.ul_to_bs=-1"]),
        ("experiment=wsr_vs_srn", ["experiment=wsr_vs_srn", "Did you mean wsr_vs_snr"]),
        ("experiment.name=../up", ["experiment.name", "letters"]),
        ("solver=newton", ["solver=newton", "ewmmse"]),
        ("solver=no_such.module", ["solver=no_such.module", "module.function"]),
        ("compare_with=newton", ["newton", "accelerated"]),
        ("solver.mm_steps=-1", ["solver.mm_steps=-1"]),
        ("half_width=0", ["half_width=0"]),
        ("drops=1e9", ["drops=", "to 10000000"]),
        ("irs_size=1000x1000", ["irs_size=1000x1000", "65536"]),
        ("scenario.dl_users=1000", ["scenario.dl_users=1000", "to 256"]),
        ("irs_size=1x65536 scenario.error_correlation=0.5", ["GB", "Lower irs_size"]),
        ("irs_size=100x100 drops=1e6 chunk_size=1e6", ["GB", "Give chunk_size="]),
        ("precision=half", ["precision=half", "single, double"]),
    ],
)
def test_a_bad_setting_ends_in_one_line_and_writes_nothing(argument, words, capsys, tmp_path):
    assert irsfd(*argument.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert all(word in line for word in words), line
    assert not list(tmp_path.iterdir())


def test_natural_spellings_work():
    run = run_of("drops=1e4", "irs_size=10X10", "schemes=fd-irs-rb").sweep
    assert (run.drops, [x.label for x in run.schemes]) == (10_000, ["FD-IRS-RB"])
    assert run.points[0].source.scenario.irs_size == (10, 10)


def test_the_convergence_axis_climbs_to_the_limit():
    run = run_of("experiment=convergence", "solver.max_iterations=30").sweep
    assert [x.solver.max_iterations for x in run.points] == [1, 2, 5, 10, 20, 30] * 2
    assert {type(x.solver) for x in run.points} == {irs.EWMMSE, irs.Accelerated}


def test_the_papers_figure_has_its_table(tmp_path, capsys):
    assert irsfd(*TINY, "drops=5", "snr_db=[0,20]") == 0
    folder = tmp_path / "outputs" / "wsr_vs_snr"
    rows = read_table(folder / "summary.csv")
    columns = "scheme,snr_db,rho,irs_elements,metric,mean,ci_low,ci_high,drops,failed"
    assert ",".join(rows[0]).startswith(columns)
    assert len(rows) == 8 * 2 * 4
    assert all(float(x["ci_low"]) < float(x["mean"]) < float(x["ci_high"]) for x in rows)
    assert {(x["irs_elements"], x["drops"], x["failed"]) for x in rows} == {("4", "5", "0")}
    assert (folder / "wsr_vs_snr.pdf").exists()
    text = capsys.readouterr().out
    assert "Analytical FD-IRS-RB" in text and "wsr_vs_snr.pdf" in text


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_experiment_makes_its_figure(name, tmp_path):
    assert (
        irsfd(
            *TINY,
            *FEWER.get(name, []),
            f"experiment={name}",
            "drops=2",
            "schemes=FD-IRS-RB",
            "output=here",
        )
        == 0
    )
    assert [x.name for x in tmp_path.iterdir()] == ["here"]
    assert list(tmp_path.glob(f"here/{name}*.png"))


def test_single_precision_outside_its_checked_range_is_announced(capsys):
    assert irsfd(*TINY, "drops=1", "snr_db=70", "schemes=FD-IRS-RB") == 0
    assert "precision=double" in capsys.readouterr().err
