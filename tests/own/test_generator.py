"""The fast generator takes and refuses what NumPy's does."""

import itertools

import numpy as np
import pytest

from pis.own.generator import FastGenerator

SIZE = 300
EDGES = [-np.inf, -1, -0.0, 0.0, 1e-300, 1e-19, 0.5, 1, 1.5, 10**18 + 1, 1e19, np.inf, np.nan]
VALID = {
    "normal": (1, 3),
    "uniform": (-100, 100),
    "exponential": (3,),
    "gamma": (3, 5),
    "standard_gamma": (3,),
    "standard_t": (3,),
    "poisson": (3,),
    "binomial": (100, 0.3),
    "negative_binomial": (3, 1e-5),
}


def fast():
    return FastGenerator(np.random.SFC64(0))


def refusal(rng, name, parameters):
    try:
        with np.errstate(all="ignore"):
            getattr(rng, name)(*parameters, size=SIZE)
    except (ValueError, TypeError, OverflowError) as error:
        return type(error)
    return None


@pytest.mark.parametrize("name", VALID)
@pytest.mark.parametrize("among_valid", [False, True])
@pytest.mark.slow
def test_it_refuses_what_numpy_refuses(name, among_valid):
    for parameters in itertools.product(EDGES, repeat=len(VALID[name])):
        given = parameters
        if among_valid:
            pairs = zip(VALID[name], parameters, strict=True)
            given = [np.array([usual] * (SIZE - 1) + [edge]) for usual, edge in pairs]
        assert refusal(fast(), name, given) == refusal(np.random.default_rng(0), name, given), parameters


@pytest.mark.parametrize("n", [-1, 0, 3, 2.5])
@pytest.mark.parametrize("chances", [[1.0], [0.5, 0.5], [-0.1, 1.1], [0.9, 0.9, 0.1], [0.5, np.nan], []])
def test_so_does_its_multinomial(n, chances):
    expected = refusal(np.random.default_rng(0), "multinomial", (n, chances))
    assert refusal(fast(), "multinomial", (n, chances)) == expected


@pytest.mark.parametrize("name", VALID)
@pytest.mark.parametrize("real", [np.float16, np.float32])
def test_narrow_types_draw_as_their_values_do(name, real):
    narrow = [np.full(SIZE, value, np.int8 if isinstance(value, int) else real) for value in VALID[name]]
    wide = [array.astype(int if array.dtype == np.int8 else float) for array in narrow]
    np.testing.assert_array_equal(getattr(fast(), name)(*narrow), getattr(fast(), name)(*wide))


def test_an_unsigned_scale_is_not_negated():
    np.testing.assert_array_equal(fast().exponential(np.uint8(3), SIZE), fast().exponential(3.0, SIZE))
