"""What each effect of real hardware costs the accelerated solver."""

import statistics
from dataclasses import replace
from functools import partial

from irsfd_jax import api
from irsfd_jax.benchmark.sections import Bench, Rows
from irsfd_jax.benchmark.timing import seconds
from irsfd_jax.model.hardware import Hardware

_EFFECTS = {
    "ideal": Hardware(),
    "2 bits": Hardware(phase_bits=2),
    "amplitude": Hardware(min_amplitude=0.2),
    "phase noise": Hardware(phase_noise_deg=20),
    "active": Hardware(power_irs=25, noise_irs=4e-5),
    "distortion": Hardware(tx_distortion_db=-40, rx_distortion_db=-40, cancel_si=True),
}
_ELEMENTS = (100, 400)


def hardware(bench: Bench) -> Rows:
    """The effects take turns, so that a busy spell on the machine slows them all."""
    rows = []
    for elements in _ELEMENTS:
        ideal = api.draw_problem(replace(bench.scenario, irs_size=elements), bench.drops)
        solves = [partial(api.solve, replace(ideal, hardware=x)) for x in _EFFECTS.values()]
        iterations = [float(solve().iterations.mean()) for solve in solves]
        turns = [list(map(seconds, solves)) for _ in range(bench.repeats)]
        rows += [
            {
                "effect": name,
                "irs_elements": elements,
                "iterations": iterations[n],
                "us_per_drop": 1e6 * statistics.median(turn[n] for turn in turns) / bench.drops,
                "times_ideal": statistics.median(turn[n] / turn[0] for turn in turns),
            }
            for n, name in enumerate(_EFFECTS)
        ]
    return rows
