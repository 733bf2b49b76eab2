"""Runs `learn` and `mle` on problems with exact answers, and counts wrong answers and false alarms.

Tune on `--tuning` alone. The reported set has other seeds, and families that the tuning set lacks.
"""

import argparse
import json
from pathlib import Path

from joblib import Parallel, delayed

from experiments.learner_audit.draw import Kind
from experiments.learner_audit.families import FAMILIES, TUNING
from experiments.learner_audit.judge import Record, Run, judge
from experiments.learner_audit.table import SAMPLERS, table
from experiments.write_docs import ROOT
from pis.report.tables import as_markdown, as_terminal

_COMMAND = "python -m experiments.learner_audit"
_FIRST_REPORTED_SEED = 2000
_REPORTED_SEEDS = 3
_LISTED = ("wrong and silent", "falsely warned", "refused", "out of time", "crashed", "unjudged")


def _flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(_COMMAND, description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the tuning set, and store no table")
    parser.add_argument("--seeds", type=int, help=f"for each problem: 1 in tuning, else {_REPORTED_SEEDS}")
    parser.add_argument("--sampler", nargs="+", choices=SAMPLERS)
    parser.add_argument("--kind", nargs="+", choices=[kind.value for kind in Kind])
    parser.add_argument("--family", nargs="+", choices=list(FAMILIES))
    parser.add_argument("--workers", type=int, default=-1, help="by default, all cores")
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for one run")
    parser.add_argument("--records", type=Path, help="a JSON-lines file to resume from and add to")
    parser.add_argument(
        "--one", nargs=4, metavar=("FAMILY", "KIND", "SEED", "SAMPLER"), help="show one run in full"
    )
    return parser.parse_args()


def planned(tuning: bool, seeds: int | None = None) -> list[Run]:
    first_seed = 0 if tuning else _FIRST_REPORTED_SEED
    count = seeds or (1 if tuning else _REPORTED_SEEDS)
    return [
        Run(name, kind, seed, sampler)
        for seed in range(first_seed, first_seed + count)
        for name, family in (TUNING if tuning else FAMILIES).items()
        for kind in family.kinds
        for sampler in SAMPLERS
    ]


def _is_chosen(run: Run, flags: argparse.Namespace) -> bool:
    choices = ((run.sampler, flags.sampler), (run.kind, flags.kind), (run.family, flags.family))
    return all(chosen is None or value in chosen for value, chosen in choices)


def _run_of(record: Record) -> Run:
    return Run(*(record[field] for field in Run._fields))


def _stored(path: Path) -> dict[Run, Record]:
    """Drops a last line that was cut off, so that the next record starts on its own."""
    if not path.exists():
        return {}
    text = path.read_bytes()
    whole = text[: text.rfind(b"\n") + 1]
    with path.open("r+b") as file:
        file.truncate(len(whole))
    return {_run_of(record): record for record in map(json.loads, whole.splitlines())}


def records_of(runs: list[Run], path: Path, workers: int, limit: float) -> list[Record]:
    records = _stored(path)
    left = [run for run in runs if run not in records]
    print(f"{len(runs) - len(left)} of {len(runs)} runs are already in {path}.", flush=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    pool = Parallel(workers, batch_size=1, return_as="generator_unordered")
    for record in pool(delayed(judge)(run, limit) for run in left):
        with path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(record) + "\n")
        records[_run_of(record)] = record
    return [records[run] for run in runs]


def _print_faults(records: list[Record]) -> None:
    for outcome in _LISTED:
        for record in records:
            if record["outcome"] == outcome:
                print(f"{outcome.capitalize()}: {_COMMAND} --one", *_run_of(record))
                for line in (*record["off"], *record.get("warnings", [])):
                    print(f"    {line}")


def main() -> None:
    flags = _flags()
    if flags.one:
        family, kind, seed, sampler = flags.one
        print(json.dumps(judge(Run(family, Kind(kind), int(seed), sampler), flags.limit, verbose=True)))
        return
    runs = [run for run in planned(flags.tuning, flags.seeds) if _is_chosen(run, flags)]
    name = "tuning" if flags.tuning else "reported"
    path = flags.records or ROOT / f"outputs/audit_learners_{name}.jsonl"
    records = records_of(runs, path, flags.workers, flags.limit)
    _print_faults(records)
    rows = table(records)
    print(as_terminal(rows))
    if set(runs) >= set(planned(tuning=False)):
        (ROOT / "outputs/tables/audit_learners.md").write_text(as_markdown(rows), encoding="utf-8")
    if not flags.records:  # left in place, they would pass for runs of later code
        path.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
