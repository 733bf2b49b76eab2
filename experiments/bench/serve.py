"""A contender's process: pinned to one core, it answers each line of JSON with one timed run.

A work is a function of the problem's arguments that returns a function of a seed. That in turn returns numbers
which all contenders should agree on, or those and its own timing.
"""

import json
import os
import sys
from collections.abc import Callable
from importlib import import_module
from time import perf_counter
from typing import Any, TypeAlias

Run: TypeAlias = Callable[[int], Any]
_BRIEF_SECONDS = 0.1  # a shorter run is followed by one with another seed, which counts


def serve(module_name: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    module = import_module(f"experiments.bench.{module_name}")
    prepared = {}
    for line in sys.stdin:
        request = json.loads(line)
        key = json.dumps([request["work"], request["arguments"]])
        if is_new := key not in prepared:
            prepared[key] = getattr(module, request["work"])(**request["arguments"])
        # The last contender has emptied the processor's caches, which would weigh most on the quickest work.
        for seed in request["seed"], request["seed"] + 1000:
            start = perf_counter()
            result = prepared[key](seed)
            if (seconds := perf_counter() - start) > _BRIEF_SECONDS or is_new:
                break
        answer = result
        if isinstance(result, tuple):  # the work has timed itself
            answer, seconds = result
        print(json.dumps({"seconds": seconds, "answer": [float(value) for value in answer]}), flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
