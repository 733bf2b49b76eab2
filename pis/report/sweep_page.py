"""The tables, plots and page of a sweep."""

from collections.abc import Collection

from pis.report.page import Page
from pis.report.ranking import ranking_table, rankings_of
from pis.report.run_page import draw, export_tables
from pis.report.sweep_tables import comparison_rows, paired_table, sweep_table
from pis.report.tables import as_terminal
from pis.runner.csv_files import write_table
from pis.runner.sweeps import Sweep

_PAIRING = "A paired difference is taken replication by replication between two jobs that saw the same data."


def _title(sweep: Sweep) -> str:
    return sweep.info["about"] or f"Sweep over {', '.join(sweep.keys) or 'one job'}"


def _add_rankings(page: Page, sweep: Sweep, formats: Collection[str]) -> None:
    rankings, refusals = rankings_of(sweep)
    if rankings:
        write_table(sweep.folder / "ranking.csv", ranking_table(rankings, sweep.keys))
    for line in refusals:
        page.warning(line)
    for number, ranking in enumerate(rankings, start=1):
        rows = ranking.rows(sweep.keys)
        page.table(ranking.heading, rows)
        page.text(" ".join(ranking.sentences()))
        export_tables({"ranking" if number == 1 else f"ranking_{number}": rows}, sweep.folder, formats)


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
        _add_rankings(page, sweep, formats)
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
    if not sweep.jobs:
        return f"{_title(sweep)}\n\nNo job has results."
    rankings, refusals = rankings_of(sweep)
    paragraphs = [_title(sweep), as_terminal(comparison_rows(sweep)), "\n".join(refusals)]
    for ranking in rankings:
        paragraphs.append(f"{ranking.heading}:\n{as_terminal(ranking.rows(sweep.keys))}")
        paragraphs.append("\n".join(ranking.sentences()))
    return "\n\n".join(filter(None, paragraphs))
