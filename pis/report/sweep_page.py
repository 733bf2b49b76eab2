"""The tables, plots and page of a sweep."""

from collections.abc import Collection

from pis.report.page import Page
from pis.report.run_page import draw, export_tables
from pis.report.sweep_tables import comparison_rows, paired_table, sweep_table
from pis.report.tables import as_terminal
from pis.runner.store import write_table
from pis.runner.sweeps import Sweep

_PAIRING = "A paired difference is taken replication by replication between two jobs that saw the same data."


def _title(sweep: Sweep) -> str:
    return sweep.info["about"] or f"Sweep over {', '.join(sweep.keys) or 'one job'}"


def write_sweep_report(sweep: Sweep, plots: bool = True, formats: Collection[str] = ()) -> None:
    write_table(sweep.folder / "sweep.csv", sweep_table(sweep))
    write_table(sweep.folder / "paired.csv", paired_table(sweep))
    page = Page(_title(sweep))
    shared = set.intersection(*(set(job["arguments"]) for job in sweep.info["jobs"]))
    page.text(
        f"{len(sweep.jobs)} of {len(sweep.info['jobs'])} jobs have results. "
        f"Shared settings: {' '.join(sorted(shared)) or 'the defaults'}."
    )
    for line in sweep.failures:
        page.warning(f"Failed: {line}")
    if sweep.jobs:
        rows = comparison_rows(sweep)
        page.table("Comparison", rows)
        page.text(_PAIRING)
        export_tables({"comparison": rows}, sweep.folder, formats)
        if plots:
            from pis.report.plots_sweep import PLOTS

            for path in draw(PLOTS, sweep, "pdf" in formats):
                page.image(path)
    for line in sweep.warnings:
        page.warning(line)
    page.write(sweep.folder / "report.html")


def terminal_comparison(sweep: Sweep) -> str:
    return (
        f"{_title(sweep)}\n\n{as_terminal(comparison_rows(sweep)) if sweep.jobs else 'No job has results.'}"
    )
