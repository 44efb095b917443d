"""Small systems with more users than antennas, for each feature that access must combine with."""

from dataclasses import replace

import numpy as np

import irsfd_jax as irs
from irsfd_jax.model.access import share_sums
from tests.helpers import gaussian, random_design

DROPS = 3
BASE = {"bs_tx_antennas": 2, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 1, "irs_size": 4}
BASE |= {"streams_ul": 1, "streams_dl": 1, "snr_db": 20, "rho": 0.1, "irs_exponent": 1.8}
BASE |= {"ul_users": 2, "dl_users": 3, "si_db": -10}
DOWNLINK = {"ul_users": 0}
STATIONS = {"bs_positions": [[0, 0], [50, 0, 20]], "bs_tx_antennas": 2}
BOTH_SIDES = {"dl_centres": [[30, 0, 20], [10, 0, 20]], "ul_centres": [[20, 0, 30], [9, 0, 9]]}
RADIOS = {"tx_distortion_db": -20, "rx_distortion_db": -25, "cancel_si": True}

# The changes to the scenario, and the hardware.
SYSTEMS = {
    "full duplex": ({}, {}),
    "several antennas": ({"dl_antennas": 3, "streams_dl": 2, "error_correlation": 0.5}, {}),
    "distortion": ({"si_db": 10}, RADIOS | {"phase_noise_deg": 15, "phase_bits": 2}),
    "active groups": (DOWNLINK, {"power_irs": 2, "noise_irs": 1e-3, "group_size": 2}),
    "cell-free, STAR": (DOWNLINK | STATIONS | BOTH_SIDES | {"dl_users": 5}, {"star": "split"}),
    "cells": (STATIONS | {"serving": "paired", "ul_users": 3, "dl_users": 4}, {"cancel_si": True}),
    "time switching": (BOTH_SIDES | {"ul_users": 3}, {"star": "time"}),
}
OTHERS = {
    "subcarriers": ({"subcarriers": 3, "bandwidth_mhz": 20, "delay_spread_ns": 50}, {}),
    "worst case": (DOWNLINK | {"rho": 0, "relative_error_radius": 0.02}, {}),
    "listeners": (DOWNLINK | {"listeners": 2, "extra_streams": 1}, {}),
    "sides in turn": (DOWNLINK | BOTH_SIDES | {"dl_users": 5}, {"star": "time"}),
    "downlink": (DOWNLINK, {}),
}


def problem_of(name, access, **parts):
    """Any uplink has SIC, unless the access is linear."""
    changes, hardware = (SYSTEMS | OTHERS)[name]
    drawn = irs.draw_problem(irs.Scenario(**BASE | changes), DROPS)
    of_uplink = "sic" if access != "linear" and "ul" in drawn.directions else "linear"
    parts |= {"access_dl": access, "access_ul": of_uplink}
    return replace(drawn, hardware=irs.Hardware(**hardware), **parts)


def any_design(problem, seed=0):
    """Of a narrow band. It need not keep the constraints."""
    rng, hardware, sizes = np.random.default_rng(seed), problem.hardware, problem.sizes
    design, parts = random_design(problem, seed), {}
    for name, kind in problem.access.items():
        users = np.tile(np.arange(sizes[f"{name}_user"]), (problem.drop_shape[0], 1))
        if kind == "rsma":
            shares = rng.random(users.shape)
            parts["common_shares"] = shares / np.asarray(share_sums(problem, shares))
            shape = len(users), sizes["bs_tx"], problem.streams_dl * hardware.turns
            parts["common_precoder"] = gaussian(rng, *shape)
        else:
            parts[f"{name}_order"] = rng.permuted(users, axis=1)
    if hardware.star:
        parts["theta_through"] = design.theta[:, ::-1]
        parts["reflect_share"] = rng.random(DROPS) if hardware.star == "time" else None
    if hardware.has_groups:
        parts |= {"theta": None, "theta_blocks": gaussian(rng, DROPS, 2, 2, 2)}
    return replace(design, **parts)
