"""Python's, NumPy's and SciPy's functions, with the meanings and argument names of the originals.

An argument that is missing here, such as `axis`, is refused. Sums may differ from the originals in their last digits.
The translator supplies the first three functions itself.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_LARGEST_FACTORIAL = 170  # that a float can hold


def require(condition: Any, message: str, may_be_overflow: bool = False) -> None:
    """`may_be_overflow` says that a NaN or an infinity from earlier arithmetic would also fail the condition."""
    if not condition:
        raise ValueError(message)


def flat(a: Any) -> list[Any]:
    return list(np.ravel(a))


def elementwise(function: Callable[..., Any], *arrays: Any) -> Any:
    """A function of numbers, with NumPy's broadcasting. Numbers give a number."""
    grids = np.broadcast_arrays(*arrays)
    results = [function(*numbers) for numbers in zip(*(grid.flat for grid in grids), strict=True)]
    return np.array(results).reshape(grids[0].shape)[()]


def is_whole(number: Any) -> Any:
    """Infinities count as whole."""
    return number == np.floor(number)


def _precedes(first: Any, second: Any) -> Any:
    """NumPy's order, in which NaN comes last."""
    return (first < second) | ((first == first) & (second != second))


def _in_order(items: list[Any], precedes: Callable[[Any, Any], Any]) -> list[Any]:
    """An insertion sort that never stops early, so that all particles take one path. Ties keep their order."""
    for end in range(1, len(items)):
        for k in range(end, 0, -1):
            earlier = items[k - 1]
            later = items[k]
            is_swapped = precedes(later, earlier)
            items[k - 1] = later if is_swapped else earlier
            items[k] = earlier if is_swapped else later
    return items


# Python's built-in functions


def _unbeaten(beats: Callable[[Any, Any], Any], items: Any) -> Any:
    """A NaN neither beats nor is beaten, so it wins only from the first place."""
    best = 0
    is_empty = True
    for item in items:
        best = item if is_empty or beats(item, best) else best
        is_empty = False
    require(not is_empty, "min and max need at least one item")
    return best


def python_min(first: Any, /, *others: Any) -> Any:
    return _unbeaten(lambda a, b: a < b, (first, *others) if len(others) > 0 else first)


def python_max(first: Any, /, *others: Any) -> Any:
    return _unbeaten(lambda a, b: a > b, (first, *others) if len(others) > 0 else first)


def python_sorted(iterable: Any, /, *, reverse: bool = False) -> list[Any]:
    items = list(iterable)
    for item in items:
        # Where Python leaves a NaN depends on its version.
        require(item == item, "sorted was given a NaN, which has no order", may_be_overflow=True)
    return _in_order(items, lambda a, b: a > b if reverse else a < b)


# The module math


def math_fsum(seq: Any, /) -> float:
    """Neumaier's (1974) sum, which is as good as one in twice the precision."""
    total = 0.0
    lost = 0.0
    has_nan = False
    for item in seq:
        following = total + item
        lost += (total - following) + item if abs(total) >= abs(item) else (item - following) + total
        total = following
        has_nan = has_nan | (item != item)
    require(has_nan | (total == total), "math.fsum was given both inf and -inf", may_be_overflow=True)
    return float(total + lost if abs(total) < math.inf else total)


def math_prod(iterable: Any, /, *, start: Any = 1) -> Any:
    product = start
    for item in iterable:
        product = product * item
    return product


def math_hypot(*coordinates: Any) -> float:
    """In units of the longest side, so that no square overflows. An infinity outweighs a NaN."""
    longest = 0.0
    for side in coordinates:
        longest = abs(side) if abs(side) > longest else longest
    unit = longest if longest > 0 else 1.0
    squares = 0.0
    for side in coordinates:
        squares += (side / unit) ** 2
    return float(math.inf if longest == math.inf else unit * math.sqrt(squares))


def math_dist(p: Any, q: Any, /) -> float:
    require(len(p) == len(q), "math.dist needs two points of one length")
    return math_hypot(*[p[k] - q[k] for k in range(len(p))])


def math_isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> bool:
    require(not ((rel_tol < 0) | (abs_tol < 0)), "math.isclose was given a negative tolerance")
    gap = abs(a - b)
    is_near = (gap <= abs(rel_tol * a)) | (gap <= abs(rel_tol * b)) | (gap <= abs_tol)
    return bool((a == b) | (is_near & (abs(a) < math.inf) & (abs(b) < math.inf)))


def math_comb(n: Any, k: Any, /) -> int:
    require(
        (n >= 0) & (k >= 0) & (n + k < math.inf) & is_whole(n) & is_whole(k),
        "math.comb needs whole numbers that are not negative",
        may_be_overflow=True,
    )
    ways = 1.0 if k <= n else 0.0
    for taken in range(int(min(k, n - k))):
        # Dividing first keeps every result below 2**53 exact.
        quotient, remainder = divmod(ways, taken + 1)
        ways = quotient * (n - taken) + remainder * (n - taken) / (taken + 1)
        require(ways < math.inf, "math.comb is too large for a float; use math.lgamma")
    return int(ways)


def math_factorial(n: Any, /) -> int:
    require(
        (n >= 0) & is_whole(n),
        "math.factorial needs a whole number that is not negative",
        may_be_overflow=True,
    )
    require(n <= _LARGEST_FACTORIAL, "math.factorial is too large for a float; use math.lgamma")
    product = 1
    for factor in range(2, int(n) + 1):
        product *= factor
    return product


# NumPy's summaries of a whole array


def numpy_sum(a: Any) -> Any:
    items = flat(a)
    total = 0
    for k in range(len(items)):
        total = total + items[k]
    return total


def numpy_prod(a: Any) -> Any:
    return math_prod(flat(a))


def numpy_mean(a: Any) -> Any:
    return np.divide(numpy_sum(a), len(flat(a)))


def numpy_var(a: Any, *, ddof: float = 0) -> Any:
    items = flat(a)
    mean = numpy_mean(a)
    squares = 0.0
    for k in range(len(items)):
        squares += (items[k] - mean) ** 2
    return np.divide(squares, max(len(items) - ddof, 0))


def numpy_std(a: Any, *, ddof: float = 0) -> Any:
    return np.sqrt(numpy_var(a, ddof=ddof))


def _extreme(beats: Callable[[Any, Any], Any], a: Any) -> tuple[int, Any]:
    """The place and value of the first NaN, or else of the first item that no other beats."""
    items = flat(a)
    require(len(items) > 0, "an empty array has no smallest or largest item")
    place = 0
    best = items[0]
    for k in range(1, len(items)):
        item = items[k]
        is_better = beats(item, best) | ((item != item) & (best == best))
        place = k if is_better else place
        best = item if is_better else best
    return place, best


def numpy_argmin(a: Any) -> int:
    return _extreme(lambda item, best: item < best, a)[0]


def numpy_min(a: Any) -> Any:
    return _extreme(lambda item, best: item < best, a)[1]


def numpy_argmax(a: Any) -> int:
    return _extreme(lambda item, best: item > best, a)[0]


def numpy_max(a: Any) -> Any:
    return _extreme(lambda item, best: item > best, a)[1]


def numpy_any(a: Any) -> Any:
    items = flat(a)
    is_any = False
    for k in range(len(items)):
        is_any = is_any | (items[k] != 0)
    return is_any


def numpy_all(a: Any) -> Any:
    items = flat(a)
    are_all = True
    for k in range(len(items)):
        are_all = are_all & (items[k] != 0)
    return are_all


# NumPy's functions along a vector


def numpy_cumsum(a: Any) -> Any:
    total = 0
    totals = []
    for item in flat(a):
        total = total + item
        totals.append(total)
    return np.array(totals)


def numpy_diff(a: Any, n: int = 1) -> Any:
    require(np.ndim(a) > 0, "np.diff needs an array")
    require(n >= 0, "np.diff's n cannot be negative")
    if np.ndim(a) > 1:
        return np.array([numpy_diff(row, n) for row in a])
    gaps = np.array(a)
    for _ in range(n):
        gaps = gaps[1:] - gaps[:-1]
    return gaps


def numpy_sort(a: Any) -> Any:
    require(np.ndim(a) > 0, "np.sort needs an array")
    if np.ndim(a) > 1:
        return np.array([numpy_sort(row) for row in a])
    return np.array(_in_order([a[k] for k in range(len(a))], _precedes))


def _count_leading(holds: Callable[[Any], Any], items: Any) -> Any:
    """How many items meet a condition that only the first ones meet. All particles take as many turns."""
    if len(items) == 0:
        return 0
    first = 0
    width = len(items)
    while width > 1:
        half = width // 2
        first += half * int(holds(items[first + half - 1]))
        width -= half
    return first + int(holds(items[first]))


def numpy_searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    require(np.ndim(a) == 1, "np.searchsorted needs a vector to search")
    if side == "left":
        return elementwise(lambda value: _count_leading(lambda item: _precedes(item, value), a), v)
    require(side == "right", "np.searchsorted's side must be 'left' or 'right'")
    return elementwise(lambda value: _count_leading(lambda item: not _precedes(value, item), a), v)


def _on_line(x: Any, x0: Any, x1: Any, y0: Any, y1: Any) -> Any:
    """Where infinities give NaN from one end, NumPy tries the other, and then a level line."""
    slope = np.divide(y1 - y0, x1 - x0)
    from_start = slope * (x - x0) + y0
    from_end = slope * (x - x1) + y1
    y = from_start if from_start == from_start else from_end
    return y0 if (x == x0) | ((y != y) & (y0 == y1)) else y


def numpy_interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    require((np.ndim(xp) == 1) & (np.ndim(fp) == 1), "np.interp's xp and fp must be vectors")
    require(len(xp) == len(fp), "np.interp's xp and fp must have one length")
    require(len(xp) > 0, "np.interp's xp is empty")
    last = len(xp) - 1
    below = fp[0] if left is None else left
    above = fp[last] if right is None else right

    def at(point: Any) -> float:
        start = max(_count_leading(lambda knot: knot <= point, xp) - 1, 0)
        end = min(start + 1, last)
        y = _on_line(point, xp[start], xp[end], fp[start], fp[end])
        y = point if (point != point) & (last > 0) else y
        y = below if point < xp[0] else y
        return float(above if point > xp[last] else y)

    return elementwise(at, x)


def numpy_polyval(p: Any, x: Any) -> Any:
    require(np.ndim(p) == 1, "np.polyval's coefficients must be a vector")

    def at(point: Any) -> Any:
        y = 0
        for k in range(len(p)):
            y = y * point + p[k]
        return y

    return elementwise(at, x)


# NumPy's linear algebra


def _sum_of(term: Callable[[int], Any], count: int) -> Any:
    total = 0
    for k in range(count):
        total = total + term(k)
    return total


def _vector_times(vector: Any, other: Any) -> Any:
    require(len(vector) == len(other), "the shapes in a product of matrices or vectors do not match")
    if np.ndim(other) == 1:
        return _sum_of(lambda k: np.multiply(vector[k], other[k]), len(other))

    def times_column(column: int) -> Any:
        return _sum_of(lambda k: np.multiply(vector[k], other[k][column]), len(other))

    return np.array([times_column(column) for column in range(np.shape(other)[1])])


def numpy_matmul(x1: Any, x2: Any, /) -> Any:
    require(1 <= np.ndim(x1) <= 2 and 1 <= np.ndim(x2) <= 2, "this product needs vectors or matrices")
    if np.ndim(x1) == 1:
        return _vector_times(x1, x2)
    return np.array([_vector_times(row, x2) for row in x1])


def numpy_dot(a: Any, b: Any) -> Any:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return np.multiply(a, b)
    return numpy_matmul(a, b)


def numpy_outer(a: Any, b: Any) -> Any:
    return np.array([[first * second for second in flat(b)] for first in flat(a)])


def numpy_norm(x: Any, ord: Any = None) -> Any:
    items = flat(x)
    if ord is None:
        return np.sqrt(_sum_of(lambda k: float(items[k]) * items[k], len(items)))
    require(np.ndim(x) == 1, "np.linalg.norm takes an ord only for a vector")
    if ord == math.inf:
        return 1.0 * numpy_max(np.abs(x))
    if ord == -math.inf:
        return 1.0 * numpy_min(np.abs(x))
    if ord == 0:
        return 1.0 * _sum_of(lambda k: items[k] != 0, len(items))
    return np.power(_sum_of(lambda k: np.power(1.0 * abs(items[k]), ord), len(items)), 1 / ord)


# NumPy's functions of single numbers


def numpy_clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    require(
        (a_min is None and a_max is None) or (min is None and max is None),
        "np.clip takes a_min and a_max, or min and max",
    )
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    raised = np.maximum(a, a if low is None else low)
    return raised if high is None else np.minimum(raised, high)


def numpy_where(condition: Any, x: Any, y: Any, /) -> Any:
    return elementwise(lambda holds, chosen, other: chosen if holds else other, condition, x, y)


def numpy_logaddexp(x1: Any, x2: Any, /) -> Any:
    def of(a: Any, b: Any) -> Any:
        gap = 0.0 if a == b else abs(a - b)  # equal infinities have no difference
        return np.maximum(a, b) + np.log1p(np.exp(-gap))

    return elementwise(of, x1, x2)


def numpy_sign(x: Any, /) -> Any:
    def of(number: Any) -> Any:
        one = numpy_clip(number, 1, 1)  # has the number's type, and is NaN for NaN
        return one * (int(number > 0) - int(number < 0))

    return elementwise(of, x)


def numpy_heaviside(x1: Any, x2: Any, /) -> Any:
    def of(number: Any, at_zero: Any) -> float:
        level = 1.0 if number > 0 else 0.0 if number < 0 else number
        return float(at_zero if number == 0 else level)

    return elementwise(of, x1, x2)


# scipy.special


def scipy_expit(x: Any, /) -> Any:
    return 1 / (1 + np.exp(np.multiply(-1.0, x)))


def scipy_logit(x: Any, /) -> Any:
    def of(p: Any) -> Any:
        # The log of a ratio near one would lose its digits.
        size = np.log1p(abs(2.0 * p - 1.0) / np.minimum(p, 1.0 - p))
        return np.copysign(size, p - 0.5)

    return elementwise(of, x)


def scipy_log_expit(x: Any, /) -> Any:
    return np.minimum(x, 0.0) - np.log1p(np.exp(-1.0 * np.abs(x)))


def scipy_ndtr(x: Any, /) -> Any:
    return elementwise(lambda z: 0.5 * math.erfc(z * -math.sqrt(0.5)), x)


def scipy_xlogy(x: Any, y: Any, /) -> Any:
    def of(factor: Any, number: Any) -> Any:
        product = factor * np.log(number)
        return 0.0 if (factor == 0) & (number == number) else product

    return elementwise(of, x, y)


def scipy_logsumexp(a: Any) -> Any:
    items = flat(a)
    if len(items) == 0:
        return -math.inf
    place, largest = _extreme(lambda item, best: item > best, a)
    others = _sum_of(lambda k: int(k != place) * np.exp(items[k] - largest), len(items))
    return largest + np.log1p(others if abs(largest) < math.inf else 0.0)


def scipy_softmax(x: Any) -> Any:
    weights = np.exp(np.subtract(x, numpy_max(x)))
    return weights / numpy_sum(weights)


ORIGINALS: dict[str, Callable[..., Any]] = {
    "builtins.min": python_min,
    "builtins.max": python_max,
    "builtins.sorted": python_sorted,
    "math.fsum": math_fsum,
    "math.prod": math_prod,
    "math.hypot": math_hypot,
    "math.dist": math_dist,
    "math.isclose": math_isclose,
    "math.comb": math_comb,
    "math.factorial": math_factorial,
    "numpy.sum": numpy_sum,
    "numpy.prod": numpy_prod,
    "numpy.mean": numpy_mean,
    "numpy.var": numpy_var,
    "numpy.std": numpy_std,
    "numpy.min": numpy_min,
    "numpy.amin": numpy_min,
    "numpy.max": numpy_max,
    "numpy.amax": numpy_max,
    "numpy.argmin": numpy_argmin,
    "numpy.argmax": numpy_argmax,
    "numpy.any": numpy_any,
    "numpy.all": numpy_all,
    "numpy.cumsum": numpy_cumsum,
    "numpy.diff": numpy_diff,
    "numpy.sort": numpy_sort,
    "numpy.searchsorted": numpy_searchsorted,
    "numpy.interp": numpy_interp,
    "numpy.polyval": numpy_polyval,
    "numpy.matmul": numpy_matmul,
    "numpy.dot": numpy_dot,
    "numpy.outer": numpy_outer,
    "numpy.linalg.norm": numpy_norm,
    "numpy.clip": numpy_clip,
    "numpy.where": numpy_where,
    "numpy.logaddexp": numpy_logaddexp,
    "numpy.sign": numpy_sign,
    "numpy.heaviside": numpy_heaviside,
    "scipy.special.expit": scipy_expit,
    "scipy.special.logit": scipy_logit,
    "scipy.special.log_expit": scipy_log_expit,
    "scipy.special.ndtr": scipy_ndtr,
    "scipy.special.xlogy": scipy_xlogy,
    "scipy.special.logsumexp": scipy_logsumexp,
    "scipy.special.softmax": scipy_softmax,
}
