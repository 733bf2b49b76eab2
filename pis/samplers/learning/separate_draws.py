"""A generator for trials, in which no particle's draw depends on what the others drew.

Rejection methods use a stream unevenly, so with an ordinary one a change in one particle's parameters would alter
the draws of all that follow it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pis.core.types import Array

# The draws whose use of the stream depends on their parameters, and those parameters.
_UNEVEN = {
    "beta": ("a", "b"),
    "binomial": ("n", "p"),
    "chisquare": ("df",),
    "f": ("dfnum", "dfden"),
    "gamma": ("shape", "scale"),
    "geometric": ("p",),
    "hypergeometric": ("ngood", "nbad", "nsample"),
    "logseries": ("p",),
    "multinomial": ("n", "pvals"),
    "negative_binomial": ("n", "p"),
    "noncentral_chisquare": ("df", "nonc"),
    "poisson": ("lam",),
    "standard_gamma": ("shape",),
    "standard_t": ("df",),
    "vonmises": ("mu", "kappa"),
    "zipf": ("a",),
}
# Between elements' places in the stream. It is odd, so that they look unrelated.
_STRIDE = 2**64 + 0x9E3779B97F4A7C15


class SeparateDraws(np.random.Generator):
    """Each element of an uneven draw comes from a place of its own in a second stream."""

    def __init__(self, seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def separately(self, name: str, arguments: dict[str, Any]) -> Any:
        """What the generator's method of that name would give, drawn one element at a time."""
        bits = np.random.PCG64(self.integers(2**63))
        origin = bits.state
        draw = getattr(np.random.Generator(bits), name)
        shape, arrays = _broadcast(arguments)
        drawn = []
        for k, index in enumerate(np.ndindex(shape)):
            bits.state = origin
            bits.advance(k * _STRIDE)
            drawn.append(draw(**{key: array[index] for key, array in arrays.items()}))
        result: Array = np.array(drawn)
        return result.reshape(shape + result.shape[1:])[()]


def _broadcast(arguments: dict[str, Any]) -> tuple[tuple[int, ...], dict[str, Array]]:
    """The shape of a draw's elements, and each parameter spread over it. A row of `pvals` belongs to one element."""
    size = arguments.get("size")
    arrays = {key: np.asarray(value) for key, value in arguments.items() if key != "size"}
    shapes = [array.shape[:-1] if key == "pvals" else array.shape for key, array in arrays.items()]
    shape = np.broadcast_shapes(*shapes, () if size is None else size)
    for key, array in arrays.items():
        row_shape = array.shape[-1:] if key == "pvals" else ()
        arrays[key] = np.broadcast_to(array, shape + row_shape)
    return shape, arrays


def _method(name: str) -> Callable[..., Any]:
    def draw(self: SeparateDraws, *arguments: Any, **keywords: Any) -> Any:
        by_name = dict(zip((*_UNEVEN[name], "size"), arguments, strict=False))
        return self.separately(name, by_name | keywords)

    return draw


for _name in _UNEVEN:
    setattr(SeparateDraws, _name, _method(_name))
