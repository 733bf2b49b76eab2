"""Runs the experiments of conf/experiment and writes their tables, with each published claim's verdict."""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from time import monotonic

from joblib import Parallel, delayed

from experiments.claims import CLAIMS, OUR_OWN, PUBLISHED
from experiments.judges import FOR_OUR_OWN, NO, PARTLY, TIED, YES
from pis.cli.composition import hydra_session
from pis.cli.console import exit_status
from pis.cli.plan import plan_sweep
from pis.cli.sweep import run_sweep
from pis.config.catalogue import option, options
from pis.report.sweep_tables import comparison_rows
from pis.report.tables import Rows, as_markdown
from pis.runner.store import new_folder
from pis.runner.sweeps import Sweep

TABLES = Path(__file__).parent.parent / "outputs" / "tables"
_QUICK_REPLICATIONS = 5
# These start first, so that all end together.
_SLOWEST = ("beyond_ten_sinusoids", "shen_8_5", "shen_8_24", "shen_8_12", "shen_8_23")


def _is_timed(name: str) -> bool:
    return "workers=1" in option("experiment", name)["overrides"]


def _result_rows(name: str, sweep: Sweep) -> Rows:
    rows = comparison_rows(sweep)
    if rows[0][-1].startswith("paired"):
        rows = [row[:-1] for row in rows]
    if not _is_timed(name):  # experiments ran side by side, so their times are not measurements
        rows = [row[:-1] for row in rows]
    if name in PUBLISHED:
        place = len(sweep.keys)
        printed = [PUBLISHED[name].get(" ".join(job.values.values())) for job in sweep.jobs]
        cells = ["published", *("" if value is None else f"{value:g}" for value in printed)]
        rows = [[*row[:place], cell, *row[place:]] for row, cell in zip(rows, cells, strict=True)]
    return rows


def _claim_rows(name: str, sweep: Sweep) -> Rows:
    rows = [["Claim", "Verdict", "Evidence"]]
    for claim, judge in CLAIMS[name]:
        verdict, evidence = judge(sweep)
        if name in OUR_OWN:
            verdict = FOR_OUR_OWN.get(verdict, verdict)
        rows.append([claim, verdict, evidence])
    return rows


def section(name: str, sweep: Sweep) -> str:
    replications = sweep.jobs[0].results.info["config"]["replications"]
    paragraphs = [
        f"### {sweep.info['about']}\n",
        f"`make {name}`, {replications} replications.\n",
        as_markdown(_result_rows(name, sweep)),
    ]
    if CLAIMS.get(name):
        paragraphs.append(as_markdown(_claim_rows(name, sweep)))
    return "\n".join(paragraphs)


def _source_of(name: str) -> str:
    if name.startswith("temperature"):
        return "Das and Vaswani"
    if name.startswith("shen"):
        return "Shen"
    return "Zabaras and the notes"


def verdict_counts() -> str:
    """Over the stored tables."""
    texts: dict[str, str] = defaultdict(str)
    for name in CLAIMS.keys() - set(OUR_OWN):
        texts[_source_of(name)] += (TABLES / f"{name}.md").read_text(encoding="utf-8")
    verdicts = (YES, PARTLY, TIED, NO)
    rows = [["Claims of", *verdicts]]
    for source, text in sorted(texts.items()):
        rows.append([source, *(str(text.count(f"| {verdict} |")) for verdict in verdicts)])
    return as_markdown(rows)


def run_experiment(name: str, folder: Path, extra: list[str]) -> tuple[str, list[str]]:
    """Its section of the docs, or else its failures."""
    start = monotonic()
    arguments = [f"experiment={name}", f"out='{folder / name}'", "resume=true", *extra]
    with hydra_session():
        sweep = run_sweep(plan_sweep(arguments, "."), progress=False)
    print(f"{name}: {monotonic() - start:.0f} s", flush=True)
    if sweep.failures:
        return "", [f"{name}: {line}" for line in sweep.failures]
    return section(name, sweep), []


def _run_all(names: list[str], folder: Path, extra: list[str]) -> dict[str, tuple[str, list[str]]]:
    """Whole experiments run side by side, which wastes less than sharing out each job. Timed ones run alone."""
    together = [name for name in names if not _is_timed(name)] if len(names) > 1 else []
    together.sort(key=lambda name: _SLOWEST.index(name) if name in _SLOWEST else len(_SLOWEST))
    tasks = (delayed(run_experiment)(name, folder, [*extra, "workers=1"]) for name in together)
    done = dict(zip(together, Parallel(-1, batch_size=1)(tasks), strict=True))
    return done | {name: run_experiment(name, folder, extra) for name in names if name not in done}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=options("experiment"))
    parser.add_argument("--quick", action="store_true", help="few replications; leaves outputs/tables alone")
    parser.add_argument("--out", help="an earlier call's folder, to finish it")
    flags = parser.parse_args()
    start = monotonic()
    folder = Path(flags.out) if flags.out else new_folder(None, "tables", False, "")[0]
    extra = [f"replications={_QUICK_REPLICATIONS}"] if flags.quick else []
    done = _run_all(flags.names, folder, extra)
    destination = folder if flags.quick else TABLES
    for name, (text, failures) in done.items():
        for failure in failures:
            print(failure, file=sys.stderr)
        if text:
            (destination / f"{name}.md").write_text(text, encoding="utf-8")
    if not flags.quick:
        (TABLES / "verdicts.md").write_text(verdict_counts(), encoding="utf-8")
    print(f"{len(done)} experiment(s) in {monotonic() - start:.0f} s. Plots and pages: {folder}")
    return int(any(failures for _, failures in done.values()))


if __name__ == "__main__":
    sys.exit(exit_status(main))
