"""`Results`: the drops of a sweep, with their tables and plots."""

import html
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from irsfd_jax.errors import InputError, as_path, check_type, counted
from irsfd_jax.results import tables
from irsfd_jax.results.columns import selected, varying
from irsfd_jax.results.differences import differences
from irsfd_jax.results.outcome import Outcome
from irsfd_jax.results.panels import one_panel
from irsfd_jax.results.plan import load_plan, store_behind
from irsfd_jax.results.terminal import terminal_tables
from irsfd_jax.simulation.experiment import SCENARIO, axes_of, labels_of, metrics_of
from irsfd_jax.simulation.names import setting_named

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


def load_results(output: str | os.PathLike[str]) -> "Results":
    """The results of the last run in an output folder, as far as they are finished."""
    check_type("output", output, str | os.PathLike, "Give the folder's name.")
    folder = as_path("output", os.fspath(output))
    return Results(Outcome(load_plan(folder), store_behind(folder)[0]))


class Results:
    """What `simulate` and `load_results` return. docs/results.md describes the tables."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._series = outcome, outcome.series
        self._experiments = list(outcome.by_experiment)

    @cached_property
    def summary(self) -> "pandas.DataFrame":
        """The mean and 95 % interval of each scheme, point and metric."""
        return tables.summary(self._series, (x for each in self._experiments for x in each.metrics))

    @cached_property
    def differences(self) -> "pandas.DataFrame":
        """Drop by drop: between schemes, between solvers, and between the values of `by`."""
        by = (key for experiment in self._experiments for key in experiment.by)
        return differences(self._series, dict.fromkeys(["scheme", "solver", *by]))

    def differences_between(self, setting: str) -> "pandas.DataFrame":
        """As `differences`, for the values of one setting, or of "scheme"."""
        return differences(
            self._series, [setting_named("setting", setting, ["scheme", *self._keys])]
        )

    @cached_property
    def quantiles(self) -> "pandas.DataFrame":
        """Percentiles of the rate over the drops."""
        return tables.quantiles(self._series)

    @cached_property
    def outage(self) -> "pandas.DataFrame":
        """The share of drops below each of the experiment's `outage_rates`."""
        return tables.outage(
            self._series, sorted({x for each in self._experiments for x in each.outage_rates})
        )

    @cached_property
    def reference(self) -> "pandas.DataFrame":
        """Each of the experiment's reference points, beside our mean at that place."""
        return tables.reference(self._outcome.panels)

    @cached_property
    def drops(self) -> "xarray.Dataset":
        """Every drop's rates, powers and status."""
        from irsfd_jax.results.drops import dataset_of

        return dataset_of(self._series)

    def plot(
        self,
        x: str | None = None,
        by: str | Iterable[str] | None = None,
        metric: str | Iterable[str] | None = None,
        ax: "Axes | None" = None,
        *,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Axes":
        """The mean rate against the setting `x`, with 95 % bands, on `ax` or on new axes.

        Each scheme, solver and value of `by` has a curve, and so has each value of any other swept
        setting. `where` keeps some values, as in `{"scheme": "FD-IRS-RB", "rho": [0.1, 1]}`.
        `x="rate"` draws distributions. `metric` may be a part, such as "downlink" or "dl_user_1".
        `labels` gives your own text for "x", "y", "title", or any words of the legend.
        """
        from irsfd_jax.results.figures import plot

        if not self._series:
            raise InputError("No drops are finished yet. Run the sweep again to resume it.")
        experiment, series = self._experiments[0], selected(self._series, where or {})
        if by is None:
            by = experiment.by or [SCENARIO] * (SCENARIO in varying(series))
        axis, curves = axes_of("", experiment.x if x is None else x, by, self._keys)
        metrics = experiment.metrics if metric is None else metrics_of("metric", metric)
        own_labels = experiment.labels + labels_of("labels", labels)
        asked = replace(experiment, x=axis, by=curves, metrics=metrics, labels=own_labels)
        panel = one_panel(asked, series, keep_x=x is not None)
        if panel.x != one_panel(experiment, self._series, keep_x=False).x:
            panel = replace(panel, overlays=[])
        return plot(panel, ax)

    @property
    def _keys(self) -> list[str]:
        return list(dict.fromkeys(key for series in self._series for key in series.settings))

    @property
    def _remarks(self) -> list[str]:
        counts = sorted({len(series.values) for series in self._series})
        drops = " to ".join(map(str, dict.fromkeys(counts[:1] + counts[-1:] or [0])))
        heading = f"{counted(len(self._series), 'result')} of {drops} drops."
        return [heading, *self._outcome.warnings]

    def __repr__(self) -> str:
        return "\n\n".join([*terminal_tables(self._outcome.panels), *self._remarks])

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(each)}</p>" for each in self._remarks)
        metrics = dict.fromkeys(metric for each in self._experiments for metric in each.metrics)
        table = tables.overview(self._series, metrics).to_html(index=False, max_rows=60, na_rep="")
        # Jupyter would typeset a label with two dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>Weighted sum rate in bit/s/Hz, with its 95 % interval.</p>{table}{remarks}</div>"
        )
