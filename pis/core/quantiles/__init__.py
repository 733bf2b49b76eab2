"""Exact quantiles of weighted particles, in O(N).

The quantile at a level is the least value whose weight, with that of all smaller values, reaches that share of the
total. Sorting would find it, but would be most of a filter's time. So the particles are first narrowed down:

- probes: a few vectorised sums of the weight below a threshold lead close to the quantile
- windows: the particles between there and a little past the quantile are picked out
- selection: the quantile is found exactly among those few
- histogram: narrows down more slowly, but also where probes fail, as between modes or among ties

Every guess and tuned constant here affects the speed alone.
"""

import math

from pis.core.quantiles.histogram import by_histogram
from pis.core.quantiles.probes import by_probes
from pis.core.types import Array
from pis.machine.jit import lean_kernel

_MOST_PROBED = 4  # levels; a histogram serves any number at one cost


@lean_kernel
def fill_quantiles(
    values: Array,
    weights: Array,
    mean: float,
    sd: float,
    lean: float,
    levels: Array,
    total: float,
    out: Array,
) -> None:
    """`total` is the sum of the weights, and `lean` the skewness times the sd. The moments only guide the search."""
    probes_serve = levels.size <= _MOST_PROBED and sd > 0.0
    if probes_serve:
        for k in range(0, levels.size, 2):
            other = min(k + 1, levels.size - 1)  # an odd level out is paired with itself
            out[k], out[other] = by_probes(values, weights, mean, sd, lean, total, levels[k], levels[other])
            probes_serve = probes_serve and max(out[k], out[other]) < math.inf
    if not probes_serve:
        by_histogram(values, weights, mean, sd, levels, total, out)
