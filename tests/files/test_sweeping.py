"""A file's drops at a point of a sweep, and their key in the store."""

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.config.keys import FileOptions
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.files.drops import ChannelFile
from irsfd_jax.simulation.file_drops import FileDrops
from irsfd_jax.simulation.schemes import slots_of
from tests.command import run_of
from tests.files.reading import SCALARS, WITH_IRS, B, G, H, assert_same
from tests.files.writers import WRITERS, write_npz

pytestmark = pytest.mark.usefixtures("double")
C = np.einsum("dure,det->duret", G, B)
CASCADED = {"bs_to_dl": H, "bs_to_dl_cascaded": C} | SCALARS
THETA = np.exp(1j * np.arange(30.0)).reshape(5, 6)
VARIANCE = np.arange(1, 16).reshape(5, 3) / 100
ALL = np.arange(5)


def drops_of(file, **settings):
    unset = dict.fromkeys(("snr_db", "rho", "elements")) | {"units": {}}
    scenario = irs.Scenario(**{x: settings.pop(x) for x in ("users", "si_db") if x in settings})
    file = file if isinstance(file, ChannelFile) else ChannelFile("memory", file)
    return FileDrops(file, FileOptions(alpha=0.5), scenario, **unset | settings)


def test_a_problem_in_memory_is_drawn_as_it_is():
    problem = irs.make_problem(**WITH_IRS, fixed_theta=THETA, bs_to_dl_cascaded_error_var=VARIANCE)
    assert_same(drops_of(problem).draw(0, ALL), problem)
    one_drop = drops_of(jax.tree.map(lambda x: x[2], problem))
    assert one_drop.available == 1
    assert_same(one_drop.draw(0, ALL[:1]), jax.tree.map(lambda x: x[2:3], problem))


def test_a_cut_keeps_the_phases_and_cascaded_errors():
    problem = irs.make_problem(**WITH_IRS, fixed_theta=THETA, bs_to_dl_cascaded_error_var=VARIANCE)
    expected = irs.make_problem(
        bs_to_dl=H[:, :2],
        bs_to_irs=B[:, :4],
        irs_to_dl=G[:, :2, :, :4],
        fixed_theta=THETA[:, :4],
        bs_to_dl_cascaded_error_var=VARIANCE[:, :2],
        **SCALARS,
    )
    assert_same(drops_of(problem, elements=4, users=2).draw(0, ALL), expected)


@pytest.mark.parametrize(
    "arrays", [CASCADED, WITH_IRS | {"bs_to_dl_cascaded_error_var": 1}], ids=["cascade", "hops"]
)
def test_rho_sets_the_errors_of_a_cascade_and_not_of_its_hops(arrays):
    problem = irs.make_problem(**arrays, fixed_theta=THETA)
    drawn = drops_of(problem, rho=0.4, snr_db=20).draw(0, ALL)
    for found, channel in ((drawn.bs_to_dl.cascaded_error_var, C), (drawn.bs_to_dl.error_var, H)):
        power = np.mean(np.abs(channel.reshape(5, 3, -1)) ** 2, axis=(0, 2))
        np.testing.assert_allclose(found, [0.04 * power] * 5, rtol=1e-10)
    assert drawn.bs_to_irs.error_var is None
    assert drawn.irs_to_dl.error_var is None
    np.testing.assert_array_equal(drawn.fixed_theta, THETA)


def test_the_key_of_a_problem_in_memory_follows_its_values():
    def key(**changes):
        return drops_of(irs.make_problem(**WITH_IRS | changes)).identity["digest"]

    changes = [{}, {"streams_dl": 2}, {"fixed_theta": THETA}, {"bs_to_dl_cascaded_error_var": 1}]
    assert len({key(**each) for each in changes}) == len(changes)
    assert key() == key()


GIVEN = {
    "bs_to_dl": {"loss_db": 70},
    "power_bs": "30 dBm",
    "noise_dl_dbm": -83,
    "streams_dl": 1,
    "error_fraction": "-17 dB",
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_files_key_is_the_same_on_every_processor(tmp_path, writer):
    """So it is a constant. The values are exact, but all that follows from them is rounded."""
    counted = np.arange(1, 241.0) * (1 + 2j)
    arrays = {"bs_to_dl": counted[:48].reshape(2, 3, 2, 4)}
    arrays["bs_to_dl_cascaded"] = np.stack([arrays["bs_to_dl"]] * 2, 3)
    WRITERS[writer](tmp_path / "h", arrays)
    with pytest.warns(irs.InputWarning, match="factors into two hops"):
        identity = drops_of(ChannelFile.read("h", tmp_path / "h", GIVEN)).identity
    assert identity["snr_db"] is None
    assert identity["digest"] == "3cccec9505fbbeb2f7a93a855177b445c2bd9b2906c566455136cd06a981e3fe"


def test_a_files_key_follows_all_that_the_user_gave(tmp_path):
    write_npz(tmp_path / "h", {"bs_to_dl": H})
    changes = [
        {},
        {"power_bs": 30},
        {"power_bs": "30 mW"},
        {"noise_dl_dbm": -84},
        {"streams_dl": 2},
        {"error_fraction": "17 %"},
        {"mean_power": "each_drop"},
        {"bs_to_dl": {"gain_db": 70}},
        {"bs_to_dl": {"loss_db": 71}},
        {"bs_to_dl": {"loss_db": 70, "conjugate": True}},
        {"bs_to_dl": {"loss_db": 70, "axes": "drop user tx rx"}},
        {"bs_to_dl": {"loss_db": 70, "select": {"user": [2, 1, 3]}}},
    ]
    keys = {ChannelFile.read("h", tmp_path / "h", GIVEN | each).digest for each in changes}
    assert len(keys) == len(changes)


def test_the_command_takes_a_files_key_from_what_the_user_gave(tmp_path):
    write_npz(path := tmp_path / "h", WITH_IRS | {"error_fraction": 0.1})
    (point,) = run_of("channels=file", f"channels.path={path}").sweep.points
    assert point.source.identity["digest"] == ChannelFile.read("h", path, None).digest


def test_a_scheme_with_no_irs_has_no_phases_and_no_cascaded_errors():
    problem = irs.make_problem(**CASCADED, fixed_theta=THETA, bs_to_dl_cascaded_error_var=1)
    (slot,) = slots_of(SCHEMES["FD-No-IRS-RB"], problem, [1])
    assert_same(slot, irs.make_problem(bs_to_dl=H, **SCALARS))
