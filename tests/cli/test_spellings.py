"""Choices in another letter case, and in the field's other words."""

import hydra
import pytest

import irsfd_jax as irs
from irsfd_jax.paths import CONF
from tests.command import run_of


@pytest.mark.parametrize(
    "typed",
    ["scenario=DOWNLINK", "solver=EWMMSE", "experiment=Bounds", "experiment.metrics=DL_User_2"],
)
def test_a_choice_may_have_any_letter_case(typed, folder):
    (folder / "mine.yaml").write_text(typed.replace("=", ": "))
    for given, plain in (([typed], []), (["mine.yaml"], ["experiment.name=mine"])):
        (folder / "plain.yaml").write_text(typed.lower().replace("=", ": "))
        found, expected = (
            run_of(*given),
            run_of(*(["plain.yaml", *plain] if plain else [typed.lower()])),
        )
        assert (found.sweep.requests, found.experiment) == (
            expected.sweep.requests,
            expected.experiment,
        )


def test_the_fields_spellings():
    assert [irs.Hardware(star=x).star for x in ("ES", "ms", "mode switching")] == [
        "split",
        "switch",
        "switch",
    ]
    schemes = run_of("schemes=[RIS,no-RIS,HD-RIS-Non-RB,Statistical-RIS]").sweep.schemes
    labels = ["FD-IRS-RB", "FD-No-IRS-RB", "HD-IRS-Non-RB", "FD-Statistical-IRS-RB"]
    assert [x.label for x in schemes] == labels


@pytest.mark.parametrize(
    ("typed", "minutes"), [([], 525_600), (["hydra.launcher.timeout_min=60"], 60)]
)
def test_local_jobs_have_no_time_limit_unless_it_is_asked_for(typed, minutes):
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        overrides = ["hydra/launcher=submitit_local", *typed]
        config = hydra.compose("config", overrides, return_hydra_config=True)
    assert config.hydra.launcher.timeout_min == minutes
