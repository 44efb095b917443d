import jax
import numpy as np
import pytest

import irsfd_jax as irs
from tests.command import irsfd
from tests.helpers import read_table

ONE_ANTENNA = irs.Scenario.downlink(dl_users=1, bs_tx_antennas=1, irs_size=4, direct_exponent=4.5)
SOURCE = """
import numpy as np
import irsfd_jax as irs

def plain(problem, share=1.0):
    precoders = np.full((1, 1, 1), np.sqrt(share * float(problem.power_bs)))
    if "element" not in problem.sizes:
        return irs.Design(dl_precoders=precoders)
    paths = problem.irs_to_dl.estimate[0, 0] * problem.bs_to_irs.estimate[:, 0]
    turn = np.angle(problem.bs_to_dl.estimate.item()) - np.angle(paths)
    return irs.Design(dl_precoders=precoders, theta=np.exp(1j * turn))

align = irs.NumpySolver(plain)
"""
exec(SOURCE, own := {})


def test_it_gets_each_drop_once_and_reaches_the_closed_form():
    problem, calls = irs.draw_problem(ONE_ANTENNA, 5), []

    @irs.NumpySolver
    def counted(drop):
        calls.append(irs.rate_bound(drop, own["plain"](drop)))  # it may call the package
        assert type(drop.bs_to_dl.estimate) is np.ndarray
        return own["plain"](drop)

    rates = irs.rate_bound(problem, irs.solve(problem, counted))
    paths = np.abs(problem.irs_to_dl.estimate[:, 0, 0] * problem.bs_to_irs.estimate[..., 0])
    gain = (np.abs(problem.bs_to_dl.estimate).ravel() + paths.sum(axis=1)) ** 2
    np.testing.assert_allclose(rates, np.log2(1 + gain / problem.noise_dl[:, 0]), 1e-4)
    assert len(calls) == 5


def test_equal_drops_are_each_solved():
    problem = jax.tree.map(lambda x: x[np.zeros(3, int)], irs.draw_problem(ONE_ANTENNA, 5))
    shares = iter([0.2, 0.4, 0.8])
    solution = irs.solve(problem, irs.NumpySolver(lambda x: own["plain"](x, next(shares))))
    assert np.all(np.diff(irs.rate_bound(problem, solution)) > 0)


def test_it_gets_schemes_sweeps_and_a_check_of_its_constraints():
    sweep = {"solver.share": [0.5, 1, 2]}
    with pytest.warns(irs.InputWarning):
        results = irs.simulate(ONE_ANTENNA, sweep, solver=own["align"], drops=4, progress=False)
    table = results.summary.query("metric == 'bound'").set_index(["solver.share", "scheme"])
    assert table.failed.groupby("solver.share").sum().tolist() == [0, 0, 12]
    means = table["mean"]
    assert means[1, "FD-IRS-RB"] > max(means[1, "FD-Random-IRS-RB"], means[0.5, "FD-IRS-RB"])


def test_the_command_runs_it_and_points_plain_numpy_to_it(tmp_path, monkeypatch, capsys):
    (tmp_path / "mine_in_numpy.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    system = ["scenario=downlink", "scenario.dl_users=1", "scenario.bs_tx_antennas=1", "irs_size=4"]
    system += ["drops=4", "schemes=IRS", "output=out"]
    assert irsfd(*system, "solver=mine_in_numpy.align", "solver.share=[0.5,1]") == 0
    rows = [x for x in read_table(tmp_path / "out" / "summary.csv") if x["metric"] == "bound"]
    assert 0 < float(rows[0]["mean"]) < float(rows[1]["mean"])
    assert irsfd(*system, "solver=mine_in_numpy.plain") == 2
    assert "NumpySolver" in capsys.readouterr().err


def test_in_python_plain_numpy_is_pointed_to_it():
    with pytest.raises(irs.InputError, match="NumpySolver"):
        irs.solve(irs.draw_problem(ONE_ANTENNA, 2), own["plain"])
    with pytest.raises(irs.InputError, match="NumpySolver"):
        irs.simulate(ONE_ANTENNA, solver=own["plain"], drops=2, progress=False)
