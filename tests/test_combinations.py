"""The manual's table of the features that combine."""

import itertools
import re
from pathlib import Path

import pytest
import yaml

import irsfd_jax as irs

PAGE = (Path(__file__).parents[1] / "docs/combinations.md").read_text("utf-8")
ROWS = re.findall(r"^\| \[(.+?)\]\(.+?\) \| (.+?) \|(.*)\|$", PAGE, re.MULTILINE)
SETTINGS = {name: dict(re.findall(r"`([\w.]+)=(.+?)`", cell)) for name, cell, _ in ROWS}
APART = {name: {x.strip() for x in cell.split(",")} - {""} for name, _, cell in ROWS}
SYSTEM = irs.Scenario.downlink(irs_size=4, dl_users=2, bs_tx_antennas=2)


class Started(Exception):
    pass


def simulate(*names):
    sweep = {key: [yaml.safe_load(x)] for name in names for key, x in SETTINGS[name].items()}
    schemes = sweep.pop("schemes", "auto")
    return irs.simulate(SYSTEM, sweep, schemes=schemes, drops=2, progress=False)


def is_taken(first, second):
    ours, theirs = SETTINGS[first], SETTINGS[second]
    if any(ours[key] != theirs[key] for key in ours.keys() & theirs):
        return False
    with pytest.raises((Started, irs.InputError)) as ending:
        simulate(first, second)
    return ending.type is Started


@pytest.mark.filterwarnings("ignore::irsfd_jax.InputWarning")
def test_just_the_pairs_that_the_table_names_are_refused(monkeypatch):
    def start(*_):
        raise Started

    monkeypatch.setattr("irsfd_jax.simulation.runner.compute", start)
    refused = {name: set() for name in SETTINGS}
    for first, second in itertools.combinations(SETTINGS, 2):
        if not is_taken(first, second):
            refused[first].add(second)
            refused[second].add(first)
    assert len(refused) > 20 and refused == APART
