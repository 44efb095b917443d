"""What a store holds of a plan."""

import json
from functools import cached_property

from irsfd_jax.results.findings import note_early_stops, note_lost_references, warnings_about
from irsfd_jax.results.panels import Panel, panels_of
from irsfd_jax.results.plan import Plan
from irsfd_jax.simulation.experiment import SCENARIO
from irsfd_jax.simulation.series import Request
from irsfd_jax.simulation.store import Store


class Outcome:
    def __init__(self, plan: Plan, store: Store) -> None:
        requests = {_identity(x): x for part in plan.values() for x in part}
        found = {name: series for name, x in requests.items() if (series := x.read(store))}
        self.by_experiment = {
            experiment: [found[x] for x in dict.fromkeys(map(_identity, part)) if x in found]
            for experiment, part in plan.items()
        }
        self.series = list(found.values())
        self.drops_by_key = {requests[name].key: len(x.values) for name, x in found.items()}
        self.warnings = warnings_about(self.series, absent=len(requests) - len(found))

    @cached_property
    def panels(self) -> list[Panel]:
        return [x for each, own in self.by_experiment.items() if own for x in panels_of(each, own)]

    def note_doubts(self) -> None:
        # A figure against the iteration limit shows for itself where each solver stops.
        parts = (x for each, x in self.by_experiment.items() if each.x != "solver.max_iterations")
        note_early_stops(list({id(x): x for own in parts for x in own}.values()))
        for experiment, own in self.by_experiment.items():
            if own and experiment.reference:
                note_lost_references(experiment, panels_of(experiment, own))


def _identity(request: Request) -> str:
    labels = [request.settings.get(key) for key in ("solver", SCENARIO)]
    return json.dumps([request.key, request.drops, request.half_width, labels])
