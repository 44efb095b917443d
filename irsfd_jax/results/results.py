"""What a store holds of a plan, with its tables and plots."""

import html
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from irsfd_jax.checks import as_count, as_path, check_type
from irsfd_jax.config.experiment import Experiment, as_one_metric, axes_named, labels_of
from irsfd_jax.config.keys import SCENARIO, setting_named
from irsfd_jax.config.measures import metrics_of
from irsfd_jax.errors import InputError, counted, note
from irsfd_jax.results import advice
from irsfd_jax.results.columns import keys_of, own_metrics, selected, unique, value_of, varying
from irsfd_jax.results.panels import Panel, one_panel, panels_of
from irsfd_jax.results.tables import Tables, heading, reference, terminal_tables
from irsfd_jax.solvers.interface import Solution
from irsfd_jax.store.plan import Plan, load_plan, store_behind
from irsfd_jax.store.records import Store
from irsfd_jax.store.series import Request

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


_TABLES = ("summary", "differences", "quantiles", "outage", "reference")


class Report:
    """What a store holds of a plan, sorted into figures."""

    def __init__(self, plan: Plan, store: Store) -> None:
        requests = {_identity(x): x for part in plan.values() for x in part}
        found = {name: series for name, x in requests.items() if (series := x.read(store))}
        self.by_experiment = {
            experiment: [found[x] for x in unique(map(_identity, part)) if x in found]
            for experiment, part in plan.items()
        }
        self.series = list(found.values())
        self.counts = {requests[name].key: len(x.values) for name, x in found.items()}
        self.warnings = advice.warnings_about(self.series, absent=len(requests) - len(found))

    @cached_property
    def _panels(self) -> dict[Experiment, list[Panel]]:
        return {each: panels_of(each, own) for each, own in self.by_experiment.items() if own}

    @property
    def panels(self) -> list[Panel]:
        return [panel for own in self._panels.values() for panel in own]

    def notes(self) -> Iterator[str]:
        # A figure against the iteration limit shows for itself where each solver stops.
        parts = (x for each, x in self.by_experiment.items() if each.x != "solver.max_iterations")
        yield from advice.on_early_stops(list({id(x): x for own in parts for x in own}.values()))
        yield from advice.on_high_bounds_of(self.series)
        for experiment, panels in self._panels.items():
            yield from advice.on_given_points(experiment, panels)


def _identity(request: Request) -> str:
    labels = [request.settings.get(key) for key in ("solver", SCENARIO)]
    return json.dumps([request.key, request.drops, request.half_width, labels])


def conclude(plan: Plan, store: Store, output: Path | None) -> tuple[Report, list[str], list[str]]:
    """The plan's results, the files written to the `output`, and what to say of any that moved."""
    report, files, moves = Report(plan, store), list[str](), list[str]()
    if output is not None and report.series:
        from irsfd_jax.results.publish import publish  # it imports matplotlib

        results = Results(report)
        frames = {name: getattr(results, name) for name in _TABLES}
        files, moves = publish(output, frames, report.panels, results.drops, report.counts)
    note(*report.notes())
    return report, files, moves


def load_results(output: str | os.PathLike[str]) -> "Results":
    """Read the `Results` of the last run in the folder `output`, as far as they are finished."""
    check_type("output", output, str | os.PathLike, "Give the folder's name.")
    folder = as_path("output", os.fspath(output))
    return Results(Report(load_plan(folder), store_behind(folder)[0]))


class Results:
    """What `simulate` and `load_results` return: tables, each drop's values, and plots.

    The tables are pandas DataFrames, with rates in bit/s/Hz. docs/results.md lists their
    columns.
    """

    def __init__(self, report: Report) -> None:
        self._report, self._series = report, report.series
        self._experiments = list(report.by_experiment)

    @cached_property
    def summary(self) -> "pandas.DataFrame":
        """The mean and 95 % interval of each scheme, point and metric."""
        return self._tables.summary()

    @cached_property
    def differences(self) -> "pandas.DataFrame":
        """Drop by drop: between schemes, between solvers, and between the values of `by`."""
        by = (key for experiment in self._experiments for key in experiment.by)
        return self._tables.differences(unique(["scheme", "solver", *by]))

    def differences_between(self, setting: str) -> "pandas.DataFrame":
        """As `differences`, between the values of one `setting`, such as "rho" or "scheme"."""
        key = setting_named("setting", setting, ["scheme", *keys_of(self._series)])
        return self._tables.differences([key])

    @cached_property
    def quantiles(self) -> "pandas.DataFrame":
        """Percentiles of the rate over the drops."""
        return self._tables.quantiles()

    @cached_property
    def outage(self) -> "pandas.DataFrame":
        """The share of drops below each of the experiment's `outage_rates`."""
        return self._tables.outage(sorted({x for y in self._experiments for x in y.outage_rates}))

    @cached_property
    def reference(self) -> "pandas.DataFrame":
        """Each of the experiment's reference points, beside our mean at that place."""
        return reference(self._report.panels)

    @cached_property
    def drops(self) -> "xarray.Dataset":
        """Every drop's rates, powers and status."""
        from irsfd_jax.results.drops import dataset_of

        return dataset_of(self._tables.located)

    def solution(self, where: Mapping[str, Any] | None = None, slot: int | None = None) -> Solution:
        """The designs of one result, from a sweep with `keep_designs`. Their arrays are NumPy's.

        Args:
            where: What sets it apart, as in `{"scheme": "IRS", "power_bs_dbm": 20}`.
            slot: In half duplex or with orthogonal access: which time slot, counted from 0. The
                uplink's come first. The status is that of all slots together.
        """
        if len(found := selected(self._series, where or {})) != 1:
            keys = ["scheme", "solver", *varying(found)]
            keys = [k for k in keys if len({repr(value_of(k, x)) for x in found}) > 1]
            raise InputError(
                f"There are {counted(len(found), 'result')}. In where, give one value of "
                f"{' and '.join(keys) or 'each setting'}."
            )
        if not (designs := found[0].designs):
            raise InputError("This sweep kept no designs. Run it again with keep_designs=True.")
        if slot is None and designs[1:]:
            raise InputError(
                f"{found[0].scheme} has a design for each of {len(designs)} time slots. Give "
                f"slot=0 to {len(designs) - 1}."
            )
        design, values = designs[as_count("slot", slot or 0, 0, len(designs) - 1)], found[0].values
        ending: Any = (values[key].astype(np.int32) for key in ("status", "iterations"))
        return Solution(design, *ending)

    def plot(
        self,
        x: str | None = None,
        by: str | Iterable[str] | None = None,
        metric: str | Iterable[str] | None = None,
        ax: "Axes | None" = None,
        *,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        against: str | None = None,
    ) -> "Axes":
        """Draw the mean rates with their 95 % bands, and return the matplotlib axes.

        Each scheme, solver and value of a swept setting has a curve: nothing is averaged over them.

        Args:
            x: The setting on the horizontal axis. "rate" draws a CDF, and "ul_rate" a rate region.
            by: The settings whose values differ in colour.
            metric: One of the four, a part such as "downlink" or "dl_user_1", another measure
                such as "objective" or "power_dbm", one of your own, or a list of one unit.
            ax: The axes to draw on. None makes new ones.
            where: The values to keep, as in `{"scheme": "FD-IRS-RB", "rho": [0.1, 1]}`.
            labels: User-defined text for "x", "y", "title", or any words of the legend.
            against: A metric for the horizontal axis: the trade-off between the two, along `x`.
        """
        from irsfd_jax.results.figures import plot

        if not self._series:
            raise InputError("No drops are finished yet. Run the sweep again to resume it.")
        experiment, series = self._experiments[0], selected(self._series, where or {})
        if by is None:
            by = experiment.by or [key for key in varying(series) if key == SCENARIO]
        axis, curves = axes_named("", experiment.x if x is None else x, by, keys_of(self._series))
        own = own_metrics(self._series)
        metrics = experiment.metrics if metric is None else metrics_of("metric", metric, own)
        own_labels = experiment.labels + labels_of("labels", labels)
        asked = replace(experiment, x=axis, by=curves, metrics=metrics, labels=own_labels)
        if against is not None or x is not None:
            asked = replace(asked, against=against and as_one_metric("against", against, own))
        panel = one_panel(asked, series, keep_x=x is not None)
        usual = panels_of(experiment, series)[0].quantity.unit
        x_of_points = one_panel(replace(experiment, metrics=("bound",)), self._series, False).x
        if (panel.x, panel.quantity.unit, panel.against) != (
            x_of_points,
            usual,
            experiment.against,
        ):
            panel = replace(panel, overlays=[])
        return plot(panel, ax)

    @cached_property
    def _tables(self) -> Tables:
        shown = (x for panel in self._report.panels for x in (*panel.metrics, panel.against))
        return Tables(self._series, filter(None, shown))

    @property
    def _remarks(self) -> list[str]:
        counts = sorted({len(series.values) for series in self._series})
        drops = " to ".join(map(str, unique(counts[:1] + counts[-1:] or [0])))
        return [f"{counted(len(self._series), 'result')} of {drops} drops.", *self._report.warnings]

    def __repr__(self) -> str:
        return "\n\n".join([*terminal_tables(self._report.panels), *self._remarks])

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(each)}</p>" for each in self._remarks)
        table = self._tables.overview().to_html(index=False, max_rows=60, na_rep="")
        shown = unique(heading(panel.quantity) for panel in self._report.panels)
        # Jupyter would typeset a label with two dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{'; '.join(shown)}, with its 95 % interval.</p>{table}{remarks}</div>"
        )
