"""Write a run's tables and figures, and say what was found."""

from pathlib import Path

from irsfd_jax.report.figures import rate_figure
from irsfd_jax.report.panels import Experiment, panels_of
from irsfd_jax.report.tables import as_csv, summary_rows, terminal_table
from irsfd_jax.simulation.series import Series


def publish(experiment: Experiment, results: list[Series], folder: Path) -> str:
    """Write the files, and return the text for the terminal."""
    panels = panels_of(experiment, results)
    files = {"summary.csv": as_csv(summary_rows(results)).encode()}
    for panel in panels:
        files |= rate_figure(panel)
    for name, content in files.items():
        (folder / name).write_bytes(content)

    paragraphs = [terminal_table(panel) for panel in panels]
    if failed := sum(int(series.failed.sum()) for series in results):
        paragraphs.append(
            f"WARNING: {failed} drops failed and are left out of the means. The column `failed` "
            "of summary.csv says where. Try precision=double."
        )
    paragraphs.append("\n".join(["Wrote", *(f"  {folder / name}" for name in files)]))
    return "\n\n".join(paragraphs)
