"""A user's channel model: its door, its parameters in a sweep, and its place in the store."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from examples.blockage import crowd
from irsfd_jax.simulation.sources import RandomDrops
from tests.command import irsfd
from tests.helpers import read_table
from tests.toy_solvers import fixed

SIZES = {"irs_size": 4, "bs_tx_antennas": 2, "dl_users": 2}
PLAIN = irs.Scenario.downlink(**SIZES)
LOSS_DB = 0.0


def draw(scenario, drops=4, **changes):
    return jax.device_get(irs.draw_problem(replace(scenario, **changes), drops))


def power_law(places, channel, exponent=3.0):
    return channel._replace(gain_db=-30 - LOSS_DB - 10 * exponent * jnp.log10(places.distance))


def test_it_sees_physical_gains_and_each_pairs_own_places():
    system = {"users": 2, "irs_size": 2, "bs_positions": [[0, 0, 5], [40, 0, 5]]}
    system |= {"irs_positions": [[20, 10], [9, 9]], "double_reflection": True}
    system |= {"bs_tx_antennas": 2, "bs_rx_antennas": 2, "reference_gain_db": -70}
    system |= {"direct_loss_db": 9, "bs_gain_dbi": 2}
    ours = irs.Scenario(**system, direct_exponent=2.5, irs_exponent=2.5)
    theirs = irs.Scenario(**system, channel_model=power_law, model_parameters={"exponent": 2.5})
    jax.tree.map(partial(np.testing.assert_allclose, rtol=2e-5), draw(ours), draw(theirs))


def test_it_may_give_each_antenna_its_gain_and_knows_where_the_nodes_are():
    def half_in_view(places, channel):
        is_seen = places.rx_antennas[:, 2:] >= 0
        gain_db = jnp.where(is_seen, places.start[0] + places.end[0], -jnp.inf)
        return channel._replace(gain_db=gain_db, rician=jnp.inf)

    places = {"bs_position": [-1, 0], "irs_position": [-2, 5], "dl_positions": [[-4, 0], [-8, 0]]}
    drawn = draw(irs.Scenario.downlink(**SIZES, **places, nmse_db=0), channel_model=half_in_view)
    gains = {name: np.abs(link.estimate[0]) ** 2 for name, link in drawn.links.items()}
    np.testing.assert_allclose(10 * np.log10(gains["irs_to_dl"][:, 0, 0]), [-6, -10], atol=1e-4)
    np.testing.assert_allclose(gains["bs_to_irs"][:, 0], [0, 10**-0.3] * 2, rtol=1e-5)
    np.testing.assert_allclose(drawn.bs_to_irs.error_var, 10**-0.3 / 2, rtol=1e-5)


def test_the_example_has_its_blockage_and_its_nakagami_fading(compilations):
    scenario = replace(PLAIN, disc_radius=0, channel_model=crowd)
    clear = draw(scenario, 2000, model_parameters={"blockers_per_m": 0, "m": 4}).bs_to_dl.estimate
    powers = np.abs(clear) ** 2 / 10**-10.5
    assert powers.mean() == pytest.approx(1, abs=0.02) and powers.var() == pytest.approx(0.25, 0.08)
    compilations.clear()
    blocked = draw(scenario, 2000, model_parameters={"m": 4}).bs_to_dl.estimate
    assert np.mean(np.abs(blocked / clear) > 0.9) == pytest.approx(np.exp(-1), abs=0.025)
    assert not compilations


def test_it_is_known_by_what_it_computes(monkeypatch):
    def identity(**settings):
        return RandomDrops(replace(PLAIN, **{"channel_model": power_law} | settings)).identity

    first, before = identity(), draw(PLAIN, channel_model=power_law).bs_to_dl.estimate
    assert first == identity(model_parameters={"exponent": 3})
    assert first == identity(channel_model=lambda a, b, exponent=3.0: power_law(a, b, exponent))
    assert first != identity(model_parameters={"exponent": 2})
    monkeypatch.setitem(globals(), "LOSS_DB", 20.0)
    assert first != identity()
    after = draw(PLAIN, channel_model=power_law).bs_to_dl.estimate
    np.testing.assert_allclose(after, before / 10, rtol=1e-4)


def test_a_sweep_takes_its_parameters_and_several_models(tmp_path):
    sweep = {"exponent_of_x": [2, 3], "channel_model": [
        lambda a, b, exponent_of_x=1.0: power_law(a, b, exponent_of_x),
        lambda a, b, exponent_of_x=1.0: power_law(a, b, exponent_of_x + 1),
    ]}  # fmt: skip
    options = {"schemes": "no-IRS", "solver": fixed, "drops": 4, "output": tmp_path}
    results = irs.simulate(replace(PLAIN, dl_users=1), sweep, by="channel_model", **options)
    rates = results.summary.query("metric == 'bound'")["mean"].to_numpy()
    assert (
        len(rates) == 4 and rates[0] > rates[1] == pytest.approx(rates[2]) and rates[2] > rates[3]
    )
    ax = results.plot()
    assert ax.get_xlabel() == "Exponent of x" and len(ax.get_legend().get_texts()) >= 2
    again = irs.load_results(tmp_path).summary
    assert set(again["scenario.channel_model"]) == {"<lambda>", "<lambda> 2"}


def test_the_command_names_it_and_sweeps_its_parameters(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    Path(tmp_path, "mine.yaml").write_text(
        "scenario: downlink\nirs_size: 0\nscenario.dl_users: 1\nscenario.bs_tx_antennas: 2\n"
        "scenario.channel_model: blockage.crowd\nscenario.model_parameters: {m: 3}\n"
    )
    own = "solver=tests.toy_solvers.fixed", "schemes=no-IRS", "drops=4", f"output={tmp_path}/out"
    key = "scenario.model_parameters.blockers_per_m"
    assert irsfd(tmp_path / "mine.yaml", *own, f"{key}=[0,1]") == 0
    rows = [x for x in read_table(tmp_path / "out/summary.csv") if x["metric"] == "bound"]
    assert [x[key] for x in rows] == ["0", "1"]
    assert float(rows[0]["mean"]) > 50 * float(rows[1]["mean"])  # 25 dB, at a low SNR


@pytest.mark.parametrize(
    ("model", "parameters", "words"),
    [
        (3, None, "Give a function"),
        ("nowhere.model", None, "cannot be loaded"),
        (lambda places: 1, None, "two arguments"),
        (lambda a, b, loss: b, None, "model_parameters.loss is missing"),
        (power_law, {"exponant": 2}, "Did you mean model_parameters.exponent"),
        (power_law, {"exponent": "two"}, "Give a number"),
        (lambda a, b: b.scattered, None, "Return the channel"),
        (lambda a, b: b._replace(gain_db=np.log10(a.distance)), None, "cannot trace"),
        (lambda a, b: b._replace(gain_db=a.span), None, r"gain_db with the shape \(3,\)"),
        (lambda a, b: b._replace(scattered=b.scattered[0, 0]), None, "scattered with the shape"),
        (lambda a, b: b._replace(rician=1j), None, "complex values"),
        (lambda a, b: b._replace(gain_db=2 * a.carrier_ghz), None, "give carrier_ghz"),
    ],
)
def test_a_faulty_model_is_refused_with_its_remedy(model, parameters, words):
    with pytest.raises(irs.InputError, match=words):
        draw(PLAIN, channel_model=model, model_parameters=parameters)
