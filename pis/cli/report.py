"""pis-report."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from pis.cli.console import complain, exit_status, show_warnings
from pis.core.errors import PisError

_FORMATS = {
    "markdown": "tables as Markdown (.md)",
    "latex": "tables as LaTeX (.tex)",
    "pdf": "figures as PDF",
}


def _stored(folder: Path) -> Iterator[Path]:
    """The outermost folders that hold a run or a sweep."""
    if (folder / "sweep.json").exists() or (folder / "run.json").exists():
        yield folder
    elif folder.is_dir():
        for child in sorted(
            path for path in folder.iterdir() if not path.is_symlink() and path.name[0] != "."
        ):
            yield from _stored(child)


def _rebuild(folder: Path, formats: list[str]) -> None:
    from pis.report.run_page import terminal_summary, write_report
    from pis.report.sweep_page import terminal_comparison, write_sweep_report
    from pis.runner.store import Results
    from pis.runner.sweeps import Sweep

    if (folder / "sweep.json").exists():
        sweep = Sweep(folder)
        for job in sweep.jobs:
            write_report(job.results, sweep.info["job_plots"], formats)
        write_sweep_report(sweep, True, formats)
        text = terminal_comparison(sweep)
        warnings = sweep.failures + sweep.warnings
    else:
        results = Results(folder)
        write_report(results, True, formats)
        text = terminal_summary(results)
        warnings = results.warnings
    print(text, end="\n\n")
    show_warnings(warnings)
    print(f"Report: {folder / 'report.html'}")


def _report(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "pis-report", description="Rebuild tables, plots and report.html from stored results."
    )
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="a run, a sweep, or a folder that holds some"
    )
    for name, what in _FORMATS.items():
        parser.add_argument(f"--{name}", action="store_true", help=f"also write the {what}")
    flags = parser.parse_args(argv)
    folders = list(_stored(flags.folder))
    if not folders:
        raise PisError(f"{flags.folder} holds no results of pis-run. Name the folder that a run printed.")
    status = 0
    for folder in folders:
        try:
            _rebuild(folder, [name for name in _FORMATS if getattr(flags, name)])
        except PisError as error:
            complain("Error", str(error))
            status = 1
    return status


def main(argv: list[str] | None = None) -> int:
    return exit_status(lambda: _report(sys.argv[1:] if argv is None else argv))
