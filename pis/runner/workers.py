"""Running replications here, in worker processes or on a Dask cluster. Outcomes always arrive in order."""

import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import replace

from threadpoolctl import threadpool_limits

from pis.core.errors import PisError
from pis.core.jit import stopwatch
from pis.runner.job import Job
from pis.runner.replication import Outcome, replicate

_BATCH_SECONDS = 0.25
_COLD_START_SECONDS, _WARM_START_SECONDS = 3.0, 0.4  # below this much work, workers do not pay
_pool_is_warm = False


def _run_batch(job: Job, numbers: range) -> list[Outcome]:
    # One BLAS thread: workers would oversubscribe the cores, and threads change the order of sums.
    with threadpool_limits(1):
        return [replicate(job, number) for number in numbers]


def _batches(numbers: range, seconds_each: float, workers: int) -> Iterator[range]:
    size = max(1, min(int(_BATCH_SECONDS / max(seconds_each, 1e-5)), len(numbers) // (4 * workers)))
    return (numbers[start : start + size] for start in range(0, len(numbers), size))


def _on_this_machine(job: Job, batches: Iterator[range], workers: int) -> Iterator[Outcome]:
    from joblib import Parallel, delayed, parallel_config

    global _pool_is_warm
    _pool_is_warm = True
    with parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*tasks.*", module="joblib")  # on Ctrl-C
        pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
        try:
            for outcomes in pool(delayed(_run_batch)(job, batch) for batch in batches):
                yield from outcomes
        except BrokenExecutor:
            raise ChildProcessError("a worker process was killed, perhaps for lack of memory") from None


def _on_cluster(job: Job, numbers: range, seconds_each: float) -> Iterator[Outcome]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise PisError("scheduler= needs Dask. Install pis with its [cluster] extra.") from None
    import cloudpickle

    try:
        client = Client(job.settings.scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PisError(
            f"scheduler={job.settings.scheduler} does not answer ({error}). Start it with `dask scheduler`."
        ) from None
    with client:
        slots = max(1, sum(client.nthreads().values()))
        # Submitted rather than scattered, so that the scheduler can remake it if a worker is lost.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)
        waiting: deque = deque()
        try:
            for batch in _batches(numbers, seconds_each, slots):
                waiting.append(client.submit(_run_batch, shared, batch, pure=False))
                if len(waiting) > 4 * slots + 16:
                    yield from waiting.popleft().result()
            while waiting:
                yield from waiting.popleft().result()
        except KilledWorker:
            raise ChildProcessError("one batch of replications killed several Dask workers") from None


def _cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def outcomes(job: Job, numbers: range) -> Generator[Outcome, None, None]:
    """The first runs here. That fills the kernel cache before workers start, and sizes their batches."""
    if not numbers:
        return
    workers = job.settings.workers
    if job.sampler.has_parallel_parts:
        job = replace(job, inner_workers=workers or _cores())
    with threadpool_limits(1):
        seconds_each = 0.0
        for number in numbers[:2]:  # the very first also pays for imports and tables
            with stopwatch() as seconds:
                outcome = replicate(job, number)
            yield outcome
            numbers, seconds_each = numbers[1:], seconds[0]
            if seconds_each > 2.0:
                break
        if workers is None:
            worthwhile = seconds_each * len(numbers) > (
                _WARM_START_SECONDS if _pool_is_warm else _COLD_START_SECONDS
            )
            workers = _cores() if worthwhile else 1
        workers = min(workers, len(numbers))
        if not numbers or (workers == 1 and not job.settings.scheduler):
            yield from (replicate(job, number) for number in numbers)
            return
    job = replace(job, inner_workers=1)
    if job.settings.scheduler:
        yield from _on_cluster(job, numbers, seconds_each)
    else:
        yield from _on_this_machine(job, _batches(numbers, seconds_each, workers), workers)
