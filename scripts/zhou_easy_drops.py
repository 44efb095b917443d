"""Zhou et al.'s table over the IRS's size, on the drops that they count. It needs the extra cvxpy.

Those are the drops that Bernstein's inequality can serve at θ = 1, 16 elements and δ = 0.12.
"""

from dataclasses import replace

import jax
import numpy as np

import irsfd_jax as irs
from irsfd_jax.benchmark.robust import semidefinite_power
from irsfd_jax.model.padding import with_elements
from irsfd_jax.scenario.relative_errors import with_relative_errors
from irsfd_jax.scenario.settings import preset, with_changes

DROPS = 200

scenario = with_changes(irs.Scenario(rho=0, irs_size=16), preset("zhou"))
target = irs.Objective("least_power", min_rate_dl=2, max_outage=0.05, outage_rate="ideal_receiver")
drawn = jax.device_get(replace(irs.draw_problem(scenario, DROPS), objective=target))


def with_errors(problem: irs.Problem, delta: float) -> irs.Problem:
    return with_relative_errors(replace(scenario, relative_cascade_error=delta), problem, False)


def rows(problem: irs.Problem, chosen: int | np.ndarray) -> irs.Problem:
    return jax.tree.map(lambda x: x[chosen], problem)


hardest = with_errors(drawn, 0.12)
is_easy = np.isfinite([semidefinite_power(rows(hardest, n), np.ones(16)) for n in range(DROPS)])
print(
    f"{is_easy.sum()} of {DROPS} drops count. The least power in dBm, with 4, 8, 12, 16 elements:"
)
for delta in (0, 0.08, 0.12):
    each = (with_errors(with_elements(rows(drawn, is_easy), x), delta) for x in (4, 8, 12, 16))
    powers = np.array([irs.objective_value(x, irs.solve(x)) for x in each])
    widths = 1.96 * 10 / np.log(10) * powers.std(1, ddof=1) / powers.mean(1) / is_easy.sum() ** 0.5
    print(
        f"δ = {delta}:", (10 * np.log10(powers.mean(1)) + 30).round(2), "±", widths.max().round(2)
    )
