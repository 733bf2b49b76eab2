"""Running replications here, in worker processes or on a Dask cluster. Outcomes always arrive in order."""

import pickle
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from pis.machine.jit import stopwatch
from pis.runner import pools
from pis.runner.job import Job
from pis.runner.parts import SharedParts
from pis.runner.replication import Outcome, replicate

_BATCH_SECONDS = 0.25
_COLD_START_SECONDS, _WARM_START_SECONDS = 3.0, 0.4  # below this much work, workers do not pay
_MEMORY = ".likelihoods.jsonl"


def _run_batch(job: Job, numbers: range) -> list[Outcome]:
    # One BLAS thread: workers would oversubscribe the cores, and threads change the order of sums.
    with threadpool_limits(1):
        return [replicate(job, number) for number in numbers]


def _run_packed(job: bytes, numbers: range) -> list[Outcome]:
    return _run_batch(pickle.loads(job), numbers)


def _batches(numbers: range, seconds_each: float, workers: int) -> Iterator[range]:
    size = max(1, min(int(_BATCH_SECONDS / max(seconds_each, 1e-5)), len(numbers) // (4 * workers)))
    return (numbers[start : start + size] for start in range(0, len(numbers), size))


def outcomes(job: Job, numbers: range, folder: Path, progress: bool) -> Generator[Outcome, None, None]:
    """The first runs here. That fills the kernel cache before workers start, and sizes their batches."""
    if not numbers:
        return
    workers, address, here = job.settings.workers, job.settings.scheduler, job
    with threadpool_limits(1), ExitStack() as stack:
        cluster = stack.enter_context(pools.Cluster(address)) if address else None
        if job.sampler.has_parallel_parts:
            here = replace(job, parts=SharedParts(workers, cluster, folder / _MEMORY, progress))
        for number in numbers[: 1 if cluster else 2]:  # the very first also pays for imports and tables
            with stopwatch() as seconds:
                outcome = replicate(here, number)
            yield outcome
            (folder / _MEMORY).unlink(missing_ok=True)
            numbers = numbers[1:]
            if seconds[0] > 2.0:
                break
        if workers is None:
            worthwhile = seconds[0] * len(numbers) > (
                _WARM_START_SECONDS if pools.started else _COLD_START_SECONDS
            )
            workers = pools.cores() if worthwhile else 1
        workers = min(workers, len(numbers))
        if cluster and numbers:
            shared = cluster.shared(job)
            batches = cluster.map(
                _run_batch, ((shared, batch) for batch in _batches(numbers, seconds[0], cluster.slots()))
            )
        elif workers > 1 and pools.can_send(job):
            from pis.runner.packing import packed

            sent = packed(job)
            batches = pools.on_this_machine(
                _run_packed, ((sent, batch) for batch in _batches(numbers, seconds[0], workers)), workers
            )
        else:
            batches = ([replicate(here, number)] for number in numbers)
        for batch in batches:
            yield from batch
            (folder / _MEMORY).unlink(missing_ok=True)
