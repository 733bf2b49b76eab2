"""Many runs' summaries, a block of rows at a time. Mixing a long series whole would need several copies of them all."""

from collections.abc import Iterator, Sequence

from pis.core.types import Estimate

_CELLS_A_BLOCK = 200_000  # of all the runs together: few enough to stay in the processor's cache


def row_blocks(estimates: Sequence[Estimate]) -> Iterator[list[Estimate]]:
    """For each block, views of every estimate's means, sds and quantiles."""
    steps, variables = estimates[0].mean.shape
    length = max(1, _CELLS_A_BLOCK // max(1, len(estimates) * variables))
    for first in range(0, max(steps, 1), length):
        yield [_rows_of(estimate, slice(first, first + length)) for estimate in estimates]


def _rows_of(estimate: Estimate, rows: slice) -> Estimate:
    quantiles = None if estimate.quantiles is None else estimate.quantiles[rows]
    return Estimate(estimate.mean[rows], estimate.sd[rows], quantiles)
