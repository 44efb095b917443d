"""What a run says when it ends."""

from collections import Counter

from irsfd_jax.report.panels import Panel, spelled
from irsfd_jax.simulation.series import INCOMPLETE, Series


def aligned(lines: list[list[str]]) -> str:
    """Columns of text: the first flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def terminal_table(panel: Panel) -> str:
    lines = [[panel.x, *(spelled("", x) or "mean" for x in panel.positions), "± at most"]]
    for curve in panel.curves:
        means, half_widths = curve.estimates
        mean_at = {x: f"{mean:.2f}" for x, mean in zip(curve.x, means, strict=True)}
        cells = [mean_at.get(x, "") for x in panel.positions]
        lines.append([curve.label, *cells, f"{half_widths.max():.2f}"])
    heading = f"Weighted sum rate in bit/s/Hz ({', '.join(panel.metrics)}) {panel.caption}"
    return f"{heading.rstrip()}\n{aligned(lines)}"


def warnings_about(results: list[Series], absent: int) -> list[str]:
    notes = []
    if failed := sum(int(series.failed.sum()) for series in results):
        notes.append(
            f"WARNING: {failed} drops failed and are left out of the means: a value was not "
            "finite, or a design broke a constraint. The column `failed` of summary.csv says "
            "where. Try precision=double."
        )
    if unfinished := absent + sum(series.stopped == INCOMPLETE for series in results):
        notes.append(
            f"WARNING: {unfinished} results are unfinished. Run their command again to resume."
        )
    if stops := Counter(x.stopped for x in results if x.settings["half_width"]):
        notes.append(
            f"{stops['half_width']} results reached half_width, and {stops['drops']} met the cap "
            "on drops first. The column `stopped` of summary.csv says which."
        )
    return notes
