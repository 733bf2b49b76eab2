"""Runs the experiments of conf/experiment and writes their tables, with each published claim's verdict."""

import argparse
import sys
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
from pis.report.tables import as_markdown
from pis.runner.store import new_folder
from pis.runner.sweeps import Sweep

TABLES = Path(__file__).parent.parent / "outputs" / "tables"
_QUICK_REPLICATIONS = 5
_SLOWEST = (
    "beyond_ten_sinusoids",
    "shen_8_5",
    "shen_8_24",
    "shen_8_12",
    "shen_8_23",
)  # started first, to end together


def _is_timed(name: str) -> bool:
    return "workers=1" in option("experiment", name)["overrides"]


def section(name: str, sweep: Sweep) -> str:
    rows, place = comparison_rows(sweep), len(sweep.keys)
    if rows[0][-1].startswith("paired"):
        rows = [row[:-1] for row in rows]
    if not _is_timed(name):  # experiments ran side by side, so their times are not measurements
        rows = [row[:-1] for row in rows]
    if name in PUBLISHED:
        printed = [PUBLISHED[name].get(" ".join(job.values.values())) for job in sweep.jobs]
        cells = ["published", *("" if value is None else f"{value:g}" for value in printed)]
        rows = [[*row[:place], cell, *row[place:]] for row, cell in zip(rows, cells, strict=True)]
    replications = sweep.jobs[0].results.info["config"]["replications"]
    parts = [
        f"### {sweep.info['about']}\n",
        f"`make {name}`, {replications} replications.\n",
        as_markdown(rows),
    ]
    words, verdicts = (
        FOR_OUR_OWN if name in OUR_OWN else {},
        [(text, *judge(sweep)) for text, judge in CLAIMS.get(name, [])],
    )
    if verdicts:
        parts.append(
            as_markdown(
                [
                    ["Claim", "Verdict", "Evidence"],
                    *([text, words.get(word, word), why] for text, word, why in verdicts),
                ]
            )
        )
    return "\n".join(parts)


def verdict_counts() -> str:
    """Over the stored tables."""
    texts = {"Das and Vaswani": "", "Shen": "", "Zabaras and the notes": ""}
    for name in sorted(CLAIMS.keys() - set(OUR_OWN)):
        texts[list(texts)[0 if name.startswith("temperature") else 1 if name.startswith("shen") else 2]] += (
            TABLES / f"{name}.md"
        ).read_text(encoding="utf-8")
    words = (YES, PARTLY, TIED, NO)
    return as_markdown(
        [
            ["Claims of", *words],
            *(
                [source, *(str(text.count(f"| {word} |")) for word in words)]
                for source, text in texts.items()
            ),
        ]
    )


def run_experiment(name: str, folder: Path, extra: list[str]) -> tuple[str, list[str]]:
    start = monotonic()
    with hydra_session():
        sweep = run_sweep(
            plan_sweep([f"experiment={name}", f"out='{folder / name}'", "resume=true", *extra], "."),
            progress=False,
        )
    print(f"{name}: {monotonic() - start:.0f} s", flush=True)
    return "" if sweep.failures else section(name, sweep), [f"{name}: {line}" for line in sweep.failures]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=options("experiment"))
    parser.add_argument("--quick", action="store_true", help="few replications; leaves outputs/tables alone")
    parser.add_argument("--out", help="an earlier call's folder, to finish it")
    flags, start = parser.parse_args(), monotonic()
    folder = Path(flags.out) if flags.out else new_folder(None, "tables", False, "")[0]
    extra = [f"replications={_QUICK_REPLICATIONS}"] * flags.quick
    # Whole experiments run side by side, which wastes less than sharing out each job. Timed ones run alone.
    together = [name for name in flags.names if not _is_timed(name) and len(flags.names) > 1]
    together.sort(key=lambda name: (*_SLOWEST, name).index(name))
    tasks = (delayed(run_experiment)(name, folder, [*extra, "workers=1"]) for name in together)
    done = dict(zip(together, Parallel(-1, batch_size=1)(tasks), strict=True))
    done |= {name: run_experiment(name, folder, extra) for name in flags.names if name not in done}
    for name, (text, failures) in done.items():
        print(*failures, sep="\n", end="\n" * bool(failures), file=sys.stderr)
        if text:
            ((folder if flags.quick else TABLES) / f"{name}.md").write_text(text, encoding="utf-8")
    if not flags.quick:
        (TABLES / "verdicts.md").write_text(verdict_counts(), encoding="utf-8")
    print(f"{len(done)} experiment(s) in {monotonic() - start:.0f} s. Plots and pages: {folder}")
    return int(any(failures for _, failures in done.values()))


if __name__ == "__main__":
    sys.exit(exit_status(main))
