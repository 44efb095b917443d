"""How `fixtures/360c1dc/` was written. Run it there, with that commit's package."""

from dataclasses import replace

import numpy as np

import irsfd_jax as irs
from tests.released.write_78e7247 import SMALL, named_arrays

PHYSICAL = SMALL | {
    "power_bs_dbm": 30,
    "power_ul_dbm": 20,
    "noise_dbm": -90,
    "nmse_db": -20,
    "carrier_ghz": 3.5,
    "line_of_sight": "spherical",
    "ul_box": [10, 4, 5],
    "dl_positions": [[30, 1, 20]],
    "gain_db": {"bs_to_bs": -100},
    "exponent": {"bs_to_dl": 3.5},
    "rician": {"bs_to_irs": 10, "irs_to_dl": 3},
}
SWEEP = {"power_bs_dbm": [20, 30]}
SCHEMES = ["FD-IRS-RB", "FD-No-IRS-RB"]
RADIOS = {"tx_distortion_db": -30, "rx_distortion_db": -40, "cancel_si": True}
HARDWARE = {
    "lossy": {"phase_bits": 2, "min_amplitude": 0.3, "phase_noise_deg": [5, 10, 15], **RADIOS},
    "active": {"power_irs_dbm": 10, "noise_irs_dbm": -90},
    "states": {"surface_states": [0.9, 0.7j, -0.4, -0.8j]},
    "response": {"surface_response": 0.9 * np.exp(2j * np.linspace(0, 1, 5))},
}
VERSIONS = {"fixed": 2, "cascaded": 2} | dict.fromkeys(HARDWARE, 3)


def problems():
    drawn = irs.draw_problem(irs.Scenario(**PHYSICAL), 3, seed=7)
    cascaded = replace(drawn.bs_to_dl, cascaded_error_var=1e-13)
    return {
        "fixed": replace(drawn, fixed_theta=np.exp(1j * np.arange(12).reshape(3, 4))),
        "cascaded": replace(drawn, bs_to_dl=cascaded),
    } | {name: replace(drawn, hardware=irs.Hardware(**x)) for name, x in HARDWARE.items()}


def main():
    scenario = irs.Scenario(**PHYSICAL)
    drawn = irs.draw_problem(scenario, 3, seed=7)
    np.savez_compressed("drops_expected.npz", **named_arrays({"problem": drawn}))
    for name, problem in problems().items():
        design = irs.solve(problem).design
        for suffix in ("npz", "mat"):
            irs.save_problem(f"{name}_problem.{suffix}", problem)
        irs.save_design(f"{name}_design.npz", design)
        problem = irs.load_problem(f"{name}_problem.npz")
        expected = {"problem": problem, "bound": irs.rate_bound(problem, design)}
        np.savez_compressed(f"{name}_expected.npz", **named_arrays(expected))
    description = irs.describe(scenario)
    description.links.to_csv("links.csv", index=False)
    description.paths.to_csv("paths.csv", index=False)
    points = {"label": "Theirs", "scheme": "FD-IRS-RB", "x": [20, 30], "y": [9, 12]}
    irs.simulate(
        scenario,
        SWEEP,
        schemes=SCHEMES,
        hardware=irs.Hardware(phase_bits=2),
        drops=6,
        experiment={"name": "power", "reference": [points]},
        output="run",
    )


if __name__ == "__main__":
    main()
