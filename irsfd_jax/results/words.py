"""Settings, values and metrics in the words of a figure."""

import math
import re
from typing import Any

from irsfd_jax.results.columns import PATH, spelled
from irsfd_jax.simulation.experiment import SCENARIO
from irsfd_jax.simulation.quantities import part_named
from irsfd_jax.simulation.spellings import position_of

NODES = {"bs": "BS", "irs": "IRS", "ul": "uplink user", "dl": "downlink user"}

_LABELS = {
    "snr_db": "SNR (dB)",
    "rho": "CSI error scale ρ",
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
    "scenario.dl_users": "Downlink users",
    "scenario.ul_users": "Uplink users",
    "scenario.bs_tx_antennas": "BS transmit antennas",
    "scenario.bs_rx_antennas": "BS receive antennas",
    "scenario.dl_antennas": "Antennas of each downlink user",
    "scenario.ul_antennas": "Antennas of each uplink user",
    "scenario.streams_dl": "Streams of each downlink user",
    "scenario.streams_ul": "Streams of each uplink user",
    "scenario.rician": "Rician factor (linear)",
    "scenario.direct_loss_db": "Extra loss of the direct links (dB)",
    "scenario.direct_exponent": "Path-loss exponent of the direct links",
    "scenario.irs_exponent": "Path-loss exponent of the IRS links",
    "scenario.bandwidth_mhz": "Bandwidth (MHz)",
    "scenario.alpha": "Decay α of the CSI errors",
    "scenario.ul_share": "The uplink's share",
    "hardware.cancel_si": "Self-interference cancellation",
    "hardware.aware": "Design aware of the hardware",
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
_ACRONYMS = NODES | {"ul": "uplink", "dl": "downlink", "si": "SI", "los": "LoS", "mm": "MM"}
_SHORT_NAMES = {
    "rho": "ρ",
    "scenario.power_bs_dbm": "BS power",
    "scenario.power_ul_dbm": "user power",
    "scenario.nmse_db": "NMSE",
    "scenario.si_db": "SI",
    "scenario.rician": "Rician factor",
    "hardware.phase_bits": "{} bits",
    "hardware.phase_noise_deg": "phase noise {}°",
}
_SPECIAL_VALUES = {
    "hardware.aware": {"true": "aware", "false": "unaware"},
    "hardware.cancel_si": {"true": "SI cancelled", "false": "SI not cancelled"},
    "hardware.irs_power_share": {"0": "passive", "null": "passive"},
    "hardware.phase_bits": {"1": "1 bit", "continuous": "continuous phases"},
    "scenario.nmse_db": {"-inf": "exact CSI"},
    "scenario.direct_loss_db": {"inf": "no direct link", "0": "with direct link"},
    "scenario.rician": {"0": "Rayleigh", "inf": "line of sight"},
}
_METRICS = {
    "bound": "bound",
    "simulated": "simulated",
    "ideal_receiver": "ideal receiver",
    "perfect_csi": "perfect CSI",
}


def axis_label(key: str) -> str:
    whole, _, part = key.rpartition(".")
    if key in _LABELS:
        return _LABELS[key]
    if whole in _OF_A_LINK:
        return _OF_A_LINK[whole].format(" to ".join(NODES[x] for x in part.split("_to_")))
    if position_of(key):
        return f"Position of the {_node_of(key)}, {part} (m)"
    *words, last = part.split("_")
    unit = None if whole == "solver" else _UNITS.get(last)
    words += [] if unit and last in ("db", "dbm", "deg") else [last]
    name = " ".join(_ACRONYMS.get(word, word) for word in words)
    return name[:1].upper() + name[1:] + (f" ({unit})" if unit else "")


def _node_of(key: str) -> str:
    return NODES[key.removeprefix("scenario.").split("_")[0]]


def value_in_words(key: str, value: Any, with_grid: bool = False) -> str:
    """For a legend or a title, as in "64 elements" or "SNR = 10 dB"."""
    text = spelled(key, value)
    if key in ("solver", SCENARIO, PATH):
        return text
    if key == "irs_size":
        return f"{text.replace('x', ' × ') if with_grid else math.prod(value)} elements"
    if position_of(key):
        return f"{_node_of(key)} at {key[-1]} = {text} m"
    if key == "hardware.irs_power_share" and value:
        return f"active, {100 * value:g} % of the power"
    if words := _SPECIAL_VALUES.get(key, {}).get(text):
        return words
    name, _, unit = re.sub(r" \(linear\)$", "", axis_label(key)).removesuffix(")").partition(" (")
    name = _SHORT_NAMES.get(key, name if name[1:2].isupper() else name[:1].lower() + name[1:])
    if value is None or isinstance(value, bool):
        return f"{name}: {'yes' if value else 'none' if value is None else 'no'}"
    text = re.sub(r"\binf\b", "∞", re.sub(r"(?<!\w)-", "−", text))
    return name.format(text) if "{}" in name else f"{name} = {text} {unit}".rstrip()


def metric_in_words(metric: str) -> str:
    if not (part := part_named(metric)):
        return _METRICS[metric]
    name = f"{NODES[part.direction]} {part.user}" if part.user else NODES[part.direction].split()[0]
    return name if part.metric == "simulated" else f"{name}, {_METRICS[part.metric]}"
