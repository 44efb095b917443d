"""The laws of the mean gain, held to 3GPP TR 38.901 and to free space."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import irsfd_jax as irs
from irsfd_jax.scenario.advice import on_settings
from irsfd_jax.simulation.sources import RandomDrops
from tests.command import run_of

LINK = {"irs_size": 0, "bs_tx_antennas": 1, "dl_users": 2, "carrier_ghz": 5}
HEIGHTS = {"uma": 25, "umi": 10, "office": 3}


def link(law, metres=(100, 1000), height=1.5, **more):
    places = {"bs_position": [0, 0, HEIGHTS.get(law.partition("_")[0], 10)]}
    places["dl_positions"] = [[0.6 * x, 0.8 * x, height] for x in metres]
    return irs.Scenario.downlink(path_loss=law, **LINK | places | more)


def losses_db(scenario, drops=1):
    drawn = irs.draw_problem(scenario, drops).bs_to_dl.estimate
    return -20 * np.log10(np.abs(np.asarray(drawn)[:, :, 0, 0]))


def office(metres, ghz):
    d = np.hypot(metres, 1.5)
    in_sight = 32.4 + 17.3 * np.log10(d) + 20 * np.log10(ghz)
    return in_sight, np.maximum(in_sight, 17.3 + 38.3 * np.log10(d) + 24.9 * np.log10(ghz))


@pytest.mark.parametrize(
    ("law", "metres", "expected"),
    [  # The first four are those of the tests of ns-3.
        ("uma_los", (100, 1000), (86.2362, 109.7252)),
        ("uma_nlos", (100, 1000), (106.1356, 144.7641)),
        ("umi_los", (100, 1000), (88.4122, 119.3114)),
        ("umi_nlos", (100, 1000), (107.9432, 143.1886)),
        ("office_los", (1, 100), office(np.array([1, 100]), 5)[0]),
        ("office_nlos", (1, 100), office(np.array([1, 100]), 5)[1]),
        ("free_space", (3, 1e3), 20 * np.log10(4 * np.pi * np.hypot([3, 1e3], 8.5) / 0.05995849)),
    ],
)
def test_the_drops_and_the_budget_have_the_laws_loss(law, metres, expected):
    scenario = link(law, metres, shadowing_db=0, rician="inf")
    np.testing.assert_allclose(losses_db(scenario)[0], expected, atol=1e-3)
    np.testing.assert_allclose(-irs.describe(scenario).links.gain_db, expected, atol=1e-3)
    extra = replace(scenario, direct_loss_db=7, bs_gain_dbi=3, user_gain_dbi=1)
    np.testing.assert_allclose(losses_db(extra)[0], np.add(expected, 3), atol=1e-3)


@pytest.mark.parametrize(
    ("law", "metres", "height", "expected"),
    [
        ("uma", (15, 100), 1.5, (1, 0.3477)),
        ("uma", (15, 100), 22.5, (1, 0.3477 * (1 + 0.95**1.5 * 1.25 * np.exp(-2 / 3)))),
        ("umi", (15, 100), 1.5, (1, 0.2310)),
        ("office", (30, 100), 1.5, (np.exp(-25 / 70.8), 0.54 * np.exp(-51 / 211.7))),
    ],
)
def test_a_line_of_sight_is_as_likely_as_the_standard_says(law, metres, height, expected):
    plain = {"shadowing_db": 0, "rician": "inf"}
    drawn = losses_db(scenario := link(law, metres, height, **plain), 4000)
    blocked = losses_db(link(f"{law}_nlos", metres, height, **plain))
    np.testing.assert_allclose(irs.describe(scenario).links.los_probability, expected, atol=1e-4)
    assert np.mean(drawn[:, 1] < blocked[0, 1] - 0.01) == pytest.approx(expected[1], abs=0.025)


def test_a_high_user_in_uma_meets_the_break_point_of_a_raised_environment():
    scenario = link("uma_los", (15, 400), 20, shadowing_db=0, rician="inf", carrier_ghz=0.5)
    drawn, d = losses_db(scenario, 4000)[:, 1], np.hypot(400, 5)
    points = 4 * (25 - np.array([15, 18])) * (20 - np.array([15, 18])) * 0.5 / 0.3
    near = 28 + 22 * np.log10(d) + 20 * np.log10(0.5)  # with an environment of 1 or 12 m
    beyond = 28 + 40 * np.log10(d) + 20 * np.log10(0.5) - 9 * np.log10(points**2 + 25)
    raised = 1 - 1 / (1 + 0.7**1.5 * 1.25 * 4**3 * np.exp(-400 / 150))
    shares = np.mean(np.abs(drawn[:, None] - [near, *beyond]) < 1e-3, axis=0)
    np.testing.assert_allclose(shares, [1 - 2 * raised / 3, raised / 3, raised / 3], atol=0.025)
    assert shares.sum() == pytest.approx(1)


def rician_as_phase(places, channel):
    """So that a drop shows its gain and its K apart."""
    turned = jax.numpy.exp(1j * jax.numpy.log10(channel.rician + 1e-3)) + 0 * channel.scattered
    return channel._replace(rician=np.inf, line_of_sight=turned)


@pytest.mark.parametrize(
    ("law", "shadowing_db", "rician_db"),
    [
        ("uma", (4, 6), (9, 3.5, 0)),
        ("umi", (4, 7.82), (9, 5, 0.5)),
        ("office", (3, 8.03), (7, 4, 0.5)),
    ],
)
def test_the_shadowing_and_the_rician_factor_are_the_standards(law, shadowing_db, rician_db):
    for state, deviation in zip(("los", "nlos"), shadowing_db, strict=True):
        scenario = link(f"{law}_{state}", (50, 100), channel_model=rician_as_phase)
        drawn = np.asarray(irs.draw_problem(scenario, 4000).bs_to_dl.estimate)[:, :, 0, 0]
        shadows = 20 * np.log10(np.abs(drawn)) - irs.describe(scenario).links.gain_db.values
        assert stats.kstest(shadows.ravel() / deviation, "norm").pvalue > 1e-3
        assert abs(np.corrcoef(shadows.T)[0, 1]) < 0.05
        factors = 10 * np.angle(drawn).ravel()
        found = factors.mean(), factors.std(), np.corrcoef(factors, shadows.ravel())[0, 1]
        if state == "los":
            np.testing.assert_allclose(found, rician_db, rtol=0.03, atol=0.03)
        else:
            np.testing.assert_allclose(factors, -30, atol=1e-3)


def test_a_users_setting_overrides_the_standards_and_a_starting_scenarios_does_not():
    def factors(scenario):
        return np.angle(irs.draw_problem(scenario, 8).bs_to_dl.estimate) * 10

    own, given = (link("umi_los", channel_model=rician_as_phase, **x) for x in ({}, {"rician": 0}))
    assert factors(own).min() > -10 and factors(given).max() < -29
    assert factors(replace(own, rician={"bs_to_dl": 10})) == pytest.approx(10, abs=1e-3)
    assert RandomDrops(own).identity != RandomDrops(given).identity
    typed = "scenario=downlink", "scenario.path_loss=umi_los", "scenario.carrier_ghz=5"
    each = (run_of(*typed, *x).sweep.points[0].settings for x in ([], ["scenario.rician=0"]))
    assert [x["scenario.rician.bs_to_dl"] for x in each] == ["standard", None]
    spread = losses_db(link("umi_nlos", rician="inf", shadowing_db=2), 4000).std(axis=0)
    np.testing.assert_allclose(spread, 2, rtol=0.04)


def test_shadowing_keeps_the_fading_is_reciprocal_and_picks_the_strongest_station():
    sizes = {"bs_tx_antennas": 1, "bs_rx_antennas": 1, "ul_antennas": 1, "dl_antennas": 1}
    sizes |= {"streams_ul": 1, "streams_dl": 1, "irs_size": 2, "dl_users": 2, "rho": 0.1}
    plain = irs.Scenario(**sizes, bs_positions=[[0, 0], [50, 0]], serving="strongest")
    before, after = (
        jax.device_get(irs.draw_problem(x, 500)) for x in (plain, replace(plain, shadowing_db=8))
    )
    ratios = {k: x.estimate / before.links[k].estimate for k, x in after.links.items()}
    assert all(np.abs(np.angle(x)).max() < 1e-5 for x in ratios.values())
    assert 20 * np.log10(np.abs(ratios["bs_to_dl"])).std() == pytest.approx(8, rel=0.05)
    np.testing.assert_allclose(ratios["bs_to_irs"], ratios["irs_to_bs"].mT, rtol=1e-4)
    np.testing.assert_allclose(ratios["bs_to_bs"], ratios["bs_to_bs"].mT, rtol=1e-4)
    np.testing.assert_allclose(np.linalg.diagonal(ratios["bs_to_bs"]), 1, rtol=1e-6)
    gains = after.bs_to_dl.error_by_station  # the errors follow each station's gain
    np.testing.assert_array_equal(after.dl_serving.argmax(axis=-1), gains.argmax(axis=-1))
    assert np.mean(after.dl_serving != before.dl_serving) > 0.1


def test_the_reference_gain_follows_the_law_of_all_links():
    places = {"bs_position": [0, 0, 10], "ul_centre": [100, 0, 1.5], "disc_radius": 0}
    scenario = irs.Scenario(path_loss="umi_los", carrier_ghz=5, irs_size=0, dl_users=0, **places)
    assert "reference gain of -88.4 dB" in str(described := irs.describe(scenario))
    assert described.links.snr_db[0] == pytest.approx(30)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (link("umi"), None),
        (link("office", (1, 100), 0), None),
        (link("umi", (5, 100)), "from 10 to 5000 m, and bs_to_dl may have 5 m"),
        (link("uma", (100, 6000)), "may have 6000 m"),
        (link("office", (1, 200)), "from 1 to 150 m"),
        (link("uma_los", carrier_ghz=140), "0.5 to 100 GHz, and carrier_ghz is 140"),
        (link("umi", height=0), "z = 0 m"),
        (link("umi", dl_positions=None, dl_centre=[12, 0, 1.5]), "may have 7 m"),
        (link("umi", dl_positions=None, dl_centre=[99, 0, 1.5], disc_plane="xz"), "z = -3.5 m"),
        (link("umi", direct_exponent=2), "direct_exponent has no effect"),
        (link("umi", exponent={"bs_to_dl": 2}), "path_loss.bs_to_dl=exponent"),
        (irs.Scenario(shadowing_db={"bs_to_bs": 2}), "that link has no length"),
        (irs.Scenario(exponent={"irs_to_irs": 2}), "it needs double_reflection"),
    ],
)
def test_a_law_outside_its_range_gets_a_note(scenario, words):
    notes = list(on_settings([scenario]))
    assert [words in x for x in notes] == [True] * bool(words), notes


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"path_loss": "umi"}, "path_loss=umi needs carrier_ghz"),
        ({"path_loss": {"bs_to_irs": "free_space"}}, "needs carrier_ghz"),
        (
            {"path_loss": {"all": "umi", "ul_to_bs": "exponent"}, "dl_users": 0, "irs_size": 0},
            "carr",
        ),
        ({"path_loss": "rma"}, "unknown"),
        ({"shadowing_db": -1}, "from 0 to 30"),
        ({"paths": 0}, "from 1 to 1024"),
        ({"paths": 2, "subcarriers": 4, "bandwidth_mhz": 10}, "beam squint, needs carrier_ghz"),
        ({"bs_rows": 2}, "does not divide bs_tx_antennas=15"),
        ({"bs_rows": 3, "ul_users": 0, "bs_row_axis": [1, 0, 0]}, "right angle"),
        ({"irs_pattern": "cosine", "irs_element_area": 0.3}, "at most 0.25"),
        ({"irs_side": 2, "irs_size": 16}, "irs_side and irs_size both"),
        ({"irs_side": 0.2}, "holds no element"),
        ({"irs_size": 5000, "irs_scattering": "isotropic"}, "4096 elements at most"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(irs.InputError, match=words):
        irs.Scenario(**settings)
