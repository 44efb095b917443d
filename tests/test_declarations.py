"""All that follows from a setting's declaration, and what the next addition must not break."""

import os
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import yaml

import irsfd_jax as irs
from irsfd_jax.config.solvers import BY_NAME, default_config
from irsfd_jax.files.keys import KEYS
from irsfd_jax.model import randomness
from tests.command import run_of

ROOT = Path(__file__).parents[1]
ADDITIONS = {
    "model/hardware.py": 'leak_db: Any = setting(None, level(-99, 0, "dB"), "Leakage")',
    "scenario/settings.py": 'wind: Position = setting((0, 0, 0), POSITION, "Wind", "It blows.")',
    "solvers/ewmmse/solver.py": 'damping: float = setting(1.0, number(0, 1), "Damping")',
}
WITH_ADDITIONS = """
import sys, numpy as np, irsfd_jax as irs
from irsfd_jax.cli.compose import compose_run
from irsfd_jax.results.columns import axis_label, value_in_words

def keys(*settings):
    run = compose_run(["snr_db=3", "schemes=FD-No-IRS-RB", *settings])
    return [x.key for x in run.sweep.requests]

assert keys() == sys.argv[1:], "stored results are still found"
for change in ("hardware.leak_db=-3", "scenario.wind=[1,2,3]", "+solver.damping=0.5"):
    assert len(keys(change)) == 1 and keys(change) != keys(), change
assert len({*keys("hardware.leak_db=[-3,-4]", "scenario.wind.x=[1,2]")}) == 4
assert axis_label("hardware.leak_db") == "Leakage (dB)" and "It blows" in irs.Scenario.__doc__
assert value_in_words("hardware.leak_db", -3.0) == "leakage = −3 dB"

link = dict(bs_to_dl=np.ones((2, 1, 1, 1)), power_bs=1, noise_dl=1, streams_dl=1)
irs.save_problem("a.npz", irs.make_problem(**link, leak_db=[-3, -4]))
assert np.load("a.npz")["format_version"] == 8, "a released reader would ignore the key"
assert irs.load_problem("a.npz").used_hardware.leak_db.tolist() == [-3, -4], "it needs no IRS"
"""


def test_one_line_adds_a_setting(tmp_path):
    for folder in ("irsfd_jax", "conf"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__py*"))
    for name, line in ADDITIONS.items():
        text = (path := tmp_path / "irsfd_jax" / name).read_text(encoding="utf-8")
        text = text.replace("    # fmt: on\n", f"    {line}\n", 1)
        text = text.replace("\nfrom irsfd", "\nfrom irsfd_jax.declarations import *\nfrom irsfd", 1)
        path.write_text(text, encoding="utf-8")
    (request,) = run_of("snr_db=3", "schemes=FD-No-IRS-RB").sweep.requests
    command, env = [sys.executable, "-c", WITH_ADDITIONS, request.key], dict(os.environ)
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()


def test_the_stores_keys_are_those_of_its_revision():
    runs = (["experiment=jiang"], [], ["experiment=active_vs_passive"])
    assert [run_of(*x).sweep.requests[-1].key for x in runs] == [
        "aa45eb49a830b3349578",
        "554fbe5057e58bd93a64",
        "9403d95e8f9a3f628634",
    ]


def test_no_key_joins_a_released_version_of_the_problem_file():
    versions = [row.since for row in KEYS.values()]
    assert [versions.count(x) for x in range(1, 8)] == [54, 7, 14, 10, 12, 25, 1]


@pytest.mark.parametrize("name", BY_NAME)
def test_a_solvers_config_has_its_declared_defaults(name):
    config = yaml.safe_load((ROOT / "conf" / "solver" / f"{name}.yaml").read_text("utf-8"))
    assert config | {"_target_": name} == default_config(name)


@pytest.mark.parametrize("kind", [irs.Scenario, irs.Hardware, irs.Accelerated, irs.EWMMSE])
def test_the_help_explains_every_field(kind):
    assert all(f"\n    {field.name}: " in kind.__doc__ for field in fields(kind))


def test_a_rician_factor_swept_in_python_reaches_each_link_that_has_none_of_its_own():
    tiny = {"irs_size": 0, "ul_users": 0, "bs_tx_antennas": 1, "dl_antennas": 1, "streams_dl": 1}
    full_power = irs.NumpySolver(lambda _: irs.Design(dl_precoders=np.ones((1, 1, 1))))

    def spreads(**own):
        scenario = irs.Scenario(**tiny, **own, rho=0, disc_radius=0)
        options = {"solver": full_power, "schemes": "no-IRS", "drops": 8, "progress": False}
        results = irs.simulate(scenario, {"rician": [0, np.inf]}, **options)
        return results.drops.bound.std("drop_index").values.ravel()

    rayleigh, no_fading = spreads()
    assert rayleigh > 0.3 and no_fading < 1e-4
    assert np.ptp(spreads(rician={"bs_to_dl": 1})) == 0


def test_a_default_factor_is_a_plain_number_that_can_be_given_again():
    factor = irs.Scenario().rician.bs_to_dl
    assert (
        type(factor) is float and irs.Scenario(rician={"bs_to_irs": factor}).rician.bs_to_irs == 1
    )
    assert irs.Scenario.downlink(exponent={"BS_TO_DL": 3}).exponent.bs_to_dl == 3
    with pytest.raises(irs.InputError, match="unknown"):
        irs.Scenario(exponent={"foo": None})


def test_a_solver_that_the_command_names_stays_as_its_module_made_it(tmp_path, monkeypatch):
    (tmp_path / "configured.py").write_text(
        "import irsfd_jax as irs\nshort = irs.Accelerated(7)\ndef tuned(problem, options=None): ..."
    )
    monkeypatch.syspath_prepend(tmp_path)
    points = run_of("experiment=one_point", "compare_with=configured.short").sweep.points
    assert [x.settings["solver"] for x in points] == ["accelerated", "configured.short"]
    assert points[1].solver is sys.modules["configured"].short
    points = run_of("snr_db=3", "solver=configured.tuned", "solver.options={a:[1,2]}").sweep.points
    assert [x.settings["solver.options"] for x in points] == [{"a": 1}, {"a": 2}]


def test_a_ninth_link_has_random_numbers_of_its_own(monkeypatch):
    key, shapes = randomness.drop_key(0, 0, "fading"), {"ul_to_bs": (40,)}
    before = randomness.uniform_pairs(key, shapes)["ul_to_bs"]
    monkeypatch.setitem(randomness._PLACES, "ninth", len(randomness.LINK_AXES))
    after = randomness.uniform_pairs(key, shapes | {"ninth": (40,)})
    np.testing.assert_array_equal(after["ul_to_bs"], before)
    assert not np.isin(after["ninth"], before).any()
