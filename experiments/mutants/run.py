"""Runs each fault's tests with the fault planted, and fails unless they catch 95%. Run it on code whose tests pass."""

import os
import re
import subprocess
import sys
import tempfile

from joblib import Parallel, delayed

from experiments.mutants.faults import FAULTS, ROOT


def is_caught(number: int) -> bool:
    fault = FAULTS[number]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-xq",
        "--tb=line",
        "-m",
        "",
        "-p",
        "experiments.mutants.plant",
        "-p",
        "no:cacheprovider",
    ]
    with tempfile.TemporaryDirectory() as cache:
        # Cached kernels hold copies of the core's.
        keys = {"PIS_MUTANT": str(number)} | (
            {"NUMBA_CACHE_DIR": cache} if fault.module.startswith("core.") else {}
        )
        done = subprocess.run(
            [*command, f"tests/{fault.tests}.py", "-k", fault.chosen],
            cwd=ROOT,
            env=os.environ | keys,
            capture_output=True,
            text=True,
        )
    # A crash shows only that the fault was badly written.
    if done.returncode not in (0, 1) or re.search(r"(Name|Syntax|Type|Attribute|Typing)Error", done.stdout):
        raise RuntimeError(f"{fault.title}:\n{done.stdout[-1500:]}")
    print(f"{'caught' if done.returncode else 'MISSED'}: {fault.title}", flush=True)
    return bool(done.returncode)


def main() -> int:
    numbers = [k for k, fault in enumerate(FAULTS) if re.search("".join(sys.argv[1:]), fault.title)]
    caught = sum(Parallel(-1, prefer="threads")(map(delayed(is_caught), numbers)))
    print(f"{caught} of {len(numbers)} faults were caught.")
    return int(caught < 0.95 * len(numbers))


if __name__ == "__main__":
    sys.exit(main())
