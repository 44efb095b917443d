"""A setting's name on the axis of a figure, with its unit."""

from irsfd_jax.results.style import literal
from irsfd_jax.simulation.spellings import position_of

NODES = {"bs": "BS", "irs": "IRS", "ul": "uplink user", "dl": "downlink user"}

_LABELS = {
    "snr_db": "SNR (dB)",
    "rho": r"CSI error scale $\rho$",
    "irs_size": "IRS elements",
    "solver.max_iterations": "Iterations",
    "scenario.users": "Users in each direction",
    "scenario.si_db": "Residual self-interference over the reference gain (dB)",
    "scenario.gain_db.bs_to_bs": "Gain of the self-interference link (dB)",
    "scenario.power_bs_dbm": "BS transmit power (dBm)",
    "scenario.power_ul_dbm": "Transmit power of each uplink user (dBm)",
    "scenario.noise_dbm": "Noise power (dBm)",
    "scenario.nmse_db": "Channel estimation NMSE (dB)",
    "scenario.carrier_ghz": "Carrier frequency (GHz)",
    "hardware.phase_bits": "Phase resolution (bits)",
    "hardware.min_amplitude": "Least amplitude of an element",
    "hardware.phase_noise_deg": "Phase noise, standard deviation (degrees)",
    "hardware.tx_distortion_db": "Transmit distortion (dB)",
    "hardware.rx_distortion_db": "Receive distortion (dB)",
    "hardware.power_irs_dbm": "Power of the active IRS (dBm)",
    "hardware.noise_irs_dbm": "Noise of each active element (dBm)",
    "hardware.irs_power_share": "The active IRS's share of the power",
    "scenario.disc_radius": "Radius of the users' discs (m)",
}
_OF_A_LINK = {
    "scenario.gain_db": "Gain at 1 m, {} (dB)",
    "scenario.exponent": "Path-loss exponent, {}",
    "scenario.nmse_db": "NMSE, {} (dB)",
    "scenario.rician": "Rician factor, {} (linear)",
}
_UNITS = {"db": "dB", "dbm": "dBm", "deg": "degrees"}
_UNITS |= dict.fromkeys(("distance", "position", "positions", "centre", "box"), "m")
_UNITS |= dict.fromkeys(("spacing", "gap"), "wavelengths")


def axis_label(key: str) -> str:
    whole, _, part = key.rpartition(".")
    if key in _LABELS:
        return _LABELS[key]
    if whole in _OF_A_LINK:
        return _OF_A_LINK[whole].format(" to ".join(NODES[x] for x in part.split("_to_")))
    if position_of(key):
        return f"Position of the {NODES[whole.removeprefix('scenario.').split('_')[0]]}, {part} (m)"
    unit = None if whole == "solver" else _UNITS.get(part.rpartition("_")[2])
    return literal(key) + (f" ({unit})" if unit else "")
