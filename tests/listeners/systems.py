"""Small systems with listeners, one for each feature that they must combine with."""

from dataclasses import replace

import irsfd_jax as irs

BASE = {"bs_tx_antennas": 4, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 1}
BASE |= {"streams_ul": 1, "streams_dl": 1, "irs_size": 4, "snr_db": 15, "rho": 0.05, "dl_users": 2}
BASE |= {"irs_exponent": 1.5, "listeners": 2, "listener_antennas": 2, "extra_streams": 1}
BASE |= {"weight_listener": [1, 0.5]}
DOWNLINK = {"ul_users": 0}
STATIONS = {"bs_positions": [[0, 0], [50, 0, 20]], "bs_tx_antennas": 2}
# The user and the listeners stand on both sides of the surface.
BOTH_SIDES = {"dl_centres": [[30, 0, 20], [10, 0, 20]], "listener_centres": [[30, 0, 9], [9, 0, 9]]}
DISTORTION = {"tx_distortion_db": -20, "rx_distortion_db": -25, "cancel_si": True}

# The changes to the scenario, and the hardware.
SYSTEMS = {
    "full duplex": ({}, {}),
    "correlated errors": ({"error_correlation": 0.5, "listener_nmse_db": -5}, {}),
    "statistics": (DOWNLINK | {"listener_knowledge": "statistics"}, {}),
    "uplink": ({"dl_users": 0, "ul_users": 2, "extra_streams": 0}, {}),
    "no IRS": (DOWNLINK | {"irs_size": 0}, {}),
    "distortion": ({"si_db": 10}, DISTORTION | {"phase_noise_deg": 15}),
    "active": (DOWNLINK, {"power_irs": 2, "noise_irs": 1e-3}),
    "bits": (DOWNLINK, {"phase_bits": 2}),
    "groups": (DOWNLINK, {"group_size": 2}),
    "STAR": (DOWNLINK | BOTH_SIDES, {"star": "split"}),
    "two IRSs": (DOWNLINK | {"irs_positions": [[20, 10, 0], [30, 10, 10]]}, {}),
    "cell-free": (DOWNLINK | STATIONS, {}),
    "cells": (STATIONS | {"serving": "paired"}, {"cancel_si": True}),
}
OTHERS = {
    "subcarriers": (DOWNLINK | {"subcarriers": 3, "bandwidth_mhz": 20, "delay_spread_ns": 50}, {}),
    "time switching": (DOWNLINK | BOTH_SIDES | {"extra_streams": 0}, {"star": "time"}),
    "worst case": (DOWNLINK | {"rho": 0, "relative_error_radius": 0.02}, {}),
}


def problem_of(name, drops=3):
    changes, hardware = (SYSTEMS | OTHERS)[name]
    drawn = irs.draw_problem(irs.Scenario(**BASE | changes), drops)
    return replace(drawn, hardware=irs.Hardware(**hardware))
