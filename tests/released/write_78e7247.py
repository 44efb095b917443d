"""How `fixtures/78e7247/` was written. Run it there, with that commit on the path and no other."""

import subprocess
import sys

import jax
import numpy as np

import irsfd_jax as irs

SMALL = {"irs_size": "2x2", "bs_tx_antennas": 3, "bs_rx_antennas": 2}
SMALL |= {"ul_antennas": 2, "dl_antennas": 2, "streams_ul": 1, "streams_dl": 1}
SCENARIOS = {
    "white": SMALL,
    "correlated": SMALL
    | {"ul_users": 2, "error_correlation": 0.5, "irs_spacing": 0.25, "si_model": "near_field"}
    | {"error_model": "fixed_power", "rician": {"bs_to_irs": 3}, "snr_db": 10},
}


def named_arrays(tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def main():
    for name, settings in SCENARIOS.items():
        problem = irs.draw_problem(irs.Scenario(**settings), 3, seed=7)
        design = irs.solve(problem, irs.EWMMSE()).design
        for suffix in ("npz", "mat"):
            irs.save_problem(f"{name}_problem.{suffix}", problem)
            irs.save_design(f"{name}_design.{suffix}", design)
        expected = {"problem": problem, "design": design, "rates": irs.evaluate(problem, design)}
        np.savez_compressed(f"{name}_expected.npz", **named_arrays(expected))
    settings = [f"{'' if k == 'irs_size' else 'scenario.'}{k}={v}" for k, v in SMALL.items()]
    settings += ["snr_db=[10,30]", "schemes=[FD-IRS-RB,HD-IRS-Non-RB]", "drops=6", "output=run"]
    subprocess.run([sys.executable, "-m", "irsfd_jax", *settings], check=True)


if __name__ == "__main__":
    main()
