"""From plain arrays to a design, its rates and files for MATLAB."""

import numpy as np

import irsfd_jax as irs

rng = np.random.default_rng(0)


def rayleigh(gain_db: float, *shape: int) -> np.ndarray:
    parts = rng.standard_normal((2, *shape))
    return np.sqrt(10 ** (gain_db / 10) / 2) * (parts[0] + 1j * parts[1])


# A downlink: 50 drops, 2 single-antenna users, 4 transmit antennas, 32 elements.
problem = irs.make_problem(
    bs_to_dl=rayleigh(-110, 50, 2, 1, 4),  # drop, user, user antenna, BS antenna
    bs_to_irs=rayleigh(-60, 1, 32, 4),  # one drop: the same in all
    irs_to_dl=rayleigh(-65, 50, 2, 1, 32),
    power_bs_dbm=30,
    noise_dl_dbm=-90,
    streams_dl=1,
    error_fraction=0.05,  # of each link's mean power
)
solution = irs.solve(problem)
metrics = irs.evaluate(problem, solution.design)
print(f"bound {metrics.bound.mean():.2f}, simulated {metrics.simulated.mean():.2f} bit/s/Hz")

irs.save_problem("drops.mat", problem)
irs.save_design("design.mat", solution.design)
