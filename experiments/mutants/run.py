"""Runs each fault's tests with the fault planted, and fails unless they catch 95%. Run it on code whose tests pass."""

import os
import re
import subprocess
import sys
import tempfile

from joblib import Parallel, delayed

from experiments.mutants.faults import FAULTS, ROOT

_LEAST_SHARE_CAUGHT = 0.95
# The empty -m lets slow tests run too.
_PYTEST = [sys.executable, "-m", "pytest", "-xq", "--tb=line", "-m", ""]
_PLUGINS = ["-p", "experiments.mutants.plant", "-p", "no:cacheprovider"]


def is_caught(number: int) -> bool:
    fault = FAULTS[number]
    command = [*_PYTEST, *_PLUGINS, f"tests/{fault.tests}.py", "-k", fault.chosen]
    environment = os.environ | {"PIS_MUTANT": str(number)}
    with tempfile.TemporaryDirectory() as cache:
        if fault.module.startswith("core."):  # cached kernels hold copies of the core's
            environment["NUMBA_CACHE_DIR"] = cache
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    # A crash shows only that the fault was badly written.
    if done.returncode not in (0, 1) or re.search(r"(Name|Syntax|Type|Attribute|Typing)Error", done.stdout):
        raise RuntimeError(f"{fault.title}:\n{done.stdout[-1500:]}")
    print(f"{'caught' if done.returncode else 'MISSED'}: {fault.title}", flush=True)
    return bool(done.returncode)


def main() -> int:
    pattern = "".join(sys.argv[1:])
    numbers = [number for number, fault in enumerate(FAULTS) if re.search(pattern, fault.title)]
    caught = sum(Parallel(-1, prefer="threads")(map(delayed(is_caught), numbers)))
    print(f"{caught} of {len(numbers)} faults were caught.")
    return int(caught < _LEAST_SHARE_CAUGHT * len(numbers))


if __name__ == "__main__":
    sys.exit(main())
