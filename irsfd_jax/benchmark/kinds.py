"""A problem of each kind that compiles to another program, for trying a new device."""

from dataclasses import replace
from typing import Any, NamedTuple

from irsfd_jax import api
from irsfd_jax.benchmark.sections import SOLVERS
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.settings import Scenario


class Kind(NamedTuple):
    scenario: Scenario = Scenario()
    hardware: Hardware = Hardware()
    objective: Objective = Objective()

    def drawn(self, drops: int) -> Problem:
        problem = api.draw_problem(self.scenario, drops)
        return replace(problem, hardware=self.hardware, objective=self.objective)


PAPER = "paper"
KINDS = {
    PAPER: Kind(),
    "max_min": Kind(objective=Objective("max_min")),
    "least_power": Kind(objective=Objective("least_power", min_rate_ul=4, min_rate_dl=4)),
    "bits": Kind(hardware=Hardware(phase_bits=2)),
    "active": Kind(hardware=Hardware(power_irs=25, noise_irs=4e-5)),
    "groups": Kind(hardware=Hardware(group_size=4)),
    "fully_connected": Kind(Scenario(irs_size=144), Hardware(group_size="all")),
    "star": Kind(hardware=Hardware(star="split")),
    "pilots": Kind(Scenario(pilot_frames=40, pilot_phases="random")),
    "subcarriers": Kind(Scenario(subcarriers=16, bandwidth_mhz=20, delay_spread_ns=50)),
    "many_antennas": Kind(Scenario(bs_rx_antennas=64)),
}


def solvers_for(kind: str) -> dict[str, Any]:
    """Each takes minutes to compile for a GPU, so EWMMSE is tried once."""
    return {name: x for name, x in SOLVERS.items() if kind == PAPER or name != "ewmmse"}
