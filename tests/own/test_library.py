"""The functions that compiled models may call, beside their originals."""

import copy
import inspect
import math
import pkgutil
import re

import numpy as np
import pytest
import scipy.special

from pis.own.compiled.reading import arrays, containers, functions
from pis.own.compiled.subset.library import ORIGINALS
from tests.own.comparison import model_of, stepped

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

AWKWARD = [math.nan, math.inf, -math.inf, 0.0, 0.0, 1.0, 1.0, -1.0, 0.5, 2.0, 800.0, -800.0]


class Inputs:
    """Some sets of inputs are ordinary, some whole, and some full of ties, NaN and infinities."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.length = int(self.rng.integers(1, 7))
        self.is_whole = seed % 4 == 0
        self.awkwardness = [0, 0, 0.2, 0.8][seed % 4]

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def count(self, most):
        return int(self.rng.integers(-1, most + 1))

    def number(self):
        if self.is_whole:
            return int(self.rng.integers(-3, 4))
        return self.pick(*AWKWARD) if self.rng.random() < self.awkwardness else self.rng.normal(0.5, 2)

    def numbers(self, length=None):
        return [self.number() for _ in range(self.length if length is None else length)]

    def vector(self):
        return self.pick(list, tuple, np.array)(self.numbers())

    def matrix(self):
        return self.pick(list, np.array)([self.numbers() for _ in range(self.pick(self.length, 2))])

    def array(self):
        return self.pick(self.number, self.vector, self.vector, self.matrix)()

    def maybe_empty(self):
        return [] if self.rng.random() < 0.05 else self.vector()

    def ordered(self):
        return sorted(self.rng.integers(-3, 4, self.length) * self.pick(1, 0.5))

    def optional(self):
        return self.pick(None, self.number())


def call(*arguments, **keywords):
    return arguments, keywords


CALLS = {
    "builtins.min builtins.max": lambda a: a.pick(call(a.maybe_empty()), call(a.number(), *a.numbers())),
    "builtins.sorted": lambda a: call([x for x in a.numbers() if x == x], reverse=a.pick(True, False)),
    "math.fsum": lambda a: call(a.pick(a.maybe_empty(), [1e16, a.rng.random(), -1e16])),
    "math.prod": lambda a: call(a.maybe_empty(), start=a.number()),
    "math.hypot": lambda a: call(*np.multiply(a.maybe_empty(), a.pick(1, 1e200, 1e-200))),
    "math.dist": lambda a: call(a.vector(), a.pick(a.vector(), a.numbers(2))),
    "math.isclose": lambda a: a.pick(
        call(a.number(), a.number(), rel_tol=a.rng.uniform(-0.1, 1), abs_tol=a.pick(0, 1, math.inf)),
        call(1.0, 1 + 2e-9 * a.rng.random()),
    ),
    "math.comb": lambda a: call(a.count(90), a.count(40)),
    "math.factorial": lambda a: call(a.count(30)),
    "numpy.sum numpy.prod numpy.mean numpy.min numpy.amin numpy.max numpy.amax numpy.argmin numpy.argmax "
    "numpy.any numpy.all numpy.cumsum numpy.sort scipy.special.logsumexp scipy.special.softmax": lambda a: (
        call(a.pick(a.array(), a.maybe_empty()))
    ),
    "numpy.var numpy.std": lambda a: call(a.array(), ddof=a.pick(0, 1, 2)),
    "numpy.diff": lambda a: call(a.pick(a.vector(), a.matrix()), a.count(2)),
    "numpy.searchsorted": lambda a: call(np.sort(a.maybe_empty()), a.array(), a.pick("left", "right", "up")),
    "numpy.interp": lambda a: call(
        a.array(), a.ordered(), a.pick(a.vector(), a.vector(), a.numbers(3)), a.optional(), a.optional()
    ),
    "numpy.polyval": lambda a: call(a.vector(), a.array()),
    # BLAS, unlike NumPy's own arithmetic, takes a lone zero times an infinity for zero.
    "numpy.dot": lambda a: a.pick(call(a.rng.normal(), a.array()), call(a.matrix(), a.vector())),
    "numpy.matmul numpy.outer numpy.logaddexp numpy.heaviside scipy.special.xlogy": lambda a: call(
        a.array(), a.array()
    ),
    "numpy.linalg.norm": lambda a: a.pick(
        call(a.array()), call(a.vector(), a.pick(0, 1, 2, 3, -1, math.inf, -math.inf))
    ),
    "numpy.clip": lambda a: a.pick(
        call(a.array(), a.array(), a.array()),
        call(a.array(), a.optional(), a.optional()),
        call(a.array(), min=a.optional(), max=a.optional()),
    ),
    "numpy.where": lambda a: call(a.pick(a.array(), np.greater(a.array(), 0)), a.array(), a.array()),
    "numpy.sign scipy.special.expit scipy.special.log_expit scipy.special.ndtr": lambda a: call(a.array()),
    "scipy.special.logit": lambda a: call(
        a.pick(a.array(), a.rng.random() ** 9, 0.5 + 1e-9 * a.rng.normal())
    ),
}


def _outcome(function, arguments, keywords):
    try:
        return function(*arguments, **keywords)
    except ValueError:
        return None


@pytest.mark.parametrize("name", ORIGINALS)
@pytest.mark.slow
def test_a_function_gives_what_its_original_gives(name):
    [make_call] = [make for names, make in CALLS.items() if name in names.split()]
    compared = 0
    for seed in range(200):
        arguments, keywords = make_call(Inputs(seed))
        before = copy.deepcopy(arguments)
        expected = _outcome(pkgutil.resolve_name(name), arguments, keywords)
        found = _outcome(ORIGINALS[name], arguments, keywords)
        np.testing.assert_equal(arguments, before)
        assert (found is None) == (expected is None), (arguments, keywords)
        if expected is None:
            continue
        compared += 1
        assert np.shape(found) == np.shape(expected), (arguments, keywords)
        np.testing.assert_allclose(
            np.array(found, float), np.array(expected, float), rtol=1e-11, err_msg=f"{arguments} {keywords}"
        )
    assert compared > 60


@pytest.mark.parametrize("name", [name for name in ORIGINALS if name.startswith(("numpy", "scipy"))])
def test_a_function_has_the_argument_names_of_its_original(name):
    original = pkgutil.resolve_name(name)
    if isinstance(original, np.ufunc) or inspect.isbuiltin(inspect.unwrap(original)):
        return
    theirs = list(inspect.signature(original).parameters)
    for place, parameter in enumerate(inspect.signature(ORIGINALS[name]).parameters.values()):
        assert parameter.name in (theirs if parameter.kind == parameter.KEYWORD_ONLY else [theirs[place]])


def test_combinations_are_exact_while_a_float_can_be():
    for n in range(57):
        assert [ORIGINALS["math.comb"](n, k) for k in range(60)] == [math.comb(n, k) for k in range(60)]


def test_interpolation_in_a_long_table():
    rng = np.random.default_rng(0)
    xp = np.cumsum(rng.random(3001))
    fp = rng.normal(size=3001)
    x = np.concatenate([rng.uniform(-10, 1600, 200), xp[::100]])
    assert ORIGINALS["numpy.interp"](x, xp, fp) == pytest.approx(np.interp(x, xp, fp))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("builtins.sorted", ([1, math.nan, 0],)),
        ("math.comb", (2000, 1000)),
        ("math.comb", (2.5, 1)),
        ("math.factorial", (171,)),
        ("numpy.linalg.norm", (np.eye(2), 2)),
        ("numpy.dot", (np.ones((2, 2, 2)), np.ones(2))),
    ],
)
def test_what_cannot_keep_its_meaning_is_an_error(name, arguments):
    with pytest.raises(ValueError):
        ORIGINALS[name](*arguments)


# Through compiled models. x0 is between 0 and 1, x1 and x2 have either sign, and x3 is a whole number from 0 to 4.

ARGUMENTS = {
    "(x1, x2)": """math.atan2 math.copysign math.fmod math.hypot math.isclose np.arctan2 np.copysign np.fmod np.hypot
        np.maximum np.minimum np.fmax np.fmin np.add np.subtract np.multiply np.divide np.floor_divide np.remainder
        np.logaddexp np.heaviside min max""",
    "(x0, x1)": "math.pow np.power np.float_power pow",
    "(x3, x1 > 0)": "np.logical_and np.logical_or np.logical_xor",
    "(x1, 2)": "round np.round np.around",
    "(1 + x0)": "math.acosh np.acosh np.arccosh",
    "(x1, x0)": "scipy.special.xlogy",
    "(int(x3) + 5, 3)": "math.comb",
    "(int(x3))": "math.factorial bool np.logical_not",
    "(3 * x1)": "math.floor math.ceil math.trunc np.floor np.ceil np.trunc np.rint np.int64 np.sign int round abs",
    "(x[:3])": """math.fsum math.prod np.sum np.prod np.mean np.var np.std np.min np.amin np.max np.amax np.argmin
        np.argmax np.any np.all np.linalg.norm scipy.special.logsumexp len np.size np.ndim""",
    "(x[:3])[1]": """sorted list tuple np.cumsum np.diff np.sort scipy.special.softmax np.array np.asarray np.copy
        np.zeros_like np.ones_like np.flip np.ravel np.atleast_1d""",
    "(x[:2], x[2:4])": "math.dist np.matmul np.dot",
    "([x[:2], x[2:4]]).ravel()[2]": "np.concatenate np.stack np.hstack np.vstack np.transpose np.array",
    "(2)[1].sum()": "np.zeros np.ones np.eye np.identity np.arange",
}
OTHER_CALLS = [
    "divmod(x1, x0)[1]",
    "math.log(x0, 3)",
    "np.clip(x1, -0.5, x0)",
    "np.where(x[:3] > 0, x1, x[1:4])[2]",
    "np.searchsorted([-1, 0, 0.5], x1)",
    "np.interp(x1, [-1, 0, 0.5], x[:3])",
    "np.polyval(x[:3], x1)",
    "np.outer(x[:2], x[:3])[1, 2]",
    "np.full((2, 2), x1)[1, 0]",
    "np.linspace(x1, x2, 4)[2]",
    "np.append(x[:2], x3)[2]",
    "np.roll(x[:3], -1)[int(x3) % 3]",
    "np.trace(np.diag(x[:3]))",
    "np.broadcast_to(x[:2], (2, 2))[1, 1]",
    "np.reshape(x[:4], (2, 2)).T[0, 1]",
    "np.shape(np.empty((2, 3)))[1] + len(np.empty_like(x[:2]))",
    "sum(k * a * b for k, (a, b) in enumerate(zip(x[:3], reversed(range(3)))))",
    "sum(k * k for k in reversed(range(int(x3))))",
]


def _calls():
    calls = [
        name + arguments for arguments, names in ARGUMENTS.items() for name in names.split()
    ] + OTHER_CALLS
    for name in {**functions.TABLE, **arrays.TABLE, **containers.TABLE, **ORIGINALS}:
        written = name.replace("numpy.", "np.").removeprefix("builtins.")
        if not name.startswith("pis.") and not any(
            re.search(rf"(?<![\w.]){written}\(", each) for each in calls
        ):
            calls.append(f"{written}(x0)")
    return calls


@pytest.mark.slow
def test_every_known_function_compiles_to_its_original(tmp_path):
    calls = _calls()
    rng = np.random.default_rng(0)
    states = rng.normal(size=(300, len(calls)))
    states[:, 0] = rng.random(300)
    states[:, 3] = rng.integers(5, size=300)
    found = stepped(model_of(calls, tmp_path), states)
    for place, source in enumerate(calls):
        function = eval(f"lambda x, x0, x1, x2, x3: {source}", {"math": math, "np": np, "scipy": scipy})
        expected = [float(function(state, *state[:4].tolist())) for state in states]
        np.testing.assert_allclose(found[:, place], expected, rtol=1e-11, atol=1e-14, err_msg=source)
