"""The pieces of random programs, by theme. `programs.py` says what each `$name` stands for.

Two rules keep plain and compiled results comparable. What is stored is tame, so nothing overflows. A real number gets
an `$odd` offset before it meets a jump such as `<` or `floor`, so rounding cannot change the side; ties come from whole
numbers, which are exact.
"""

PREAMBLE = """\
import contextlib
import math
from dataclasses import dataclass, field

import numpy as np

SHIFT = 0.75
LEVELS = (0.5, -1.25, 2.0)
KNOTS = np.linspace(-3, 3, 40)
HEIGHTS = np.cos(KNOTS)
ROWS = [np.array([0.5, 1.0, -1.0]), np.array([2.0, 0.25, 0.0])]


def bumped(items):
    items[0] = math.asinh(items[0] + 1)
    return items[1] > 0.123457


def halved(function):
    def wrapper(*arguments, **keywords):
        return function(*arguments, **keywords) / 2

    return wrapper


@halved
def blend(first, second=0.25, *, weight=SHIFT):
    first *= weight
    return first - second


def depth(count):
    return 0 if count <= 0 else 1 + depth(count - 1)
"""

REALS = {
    "plain": [
        "($real + $real)",
        "($real - $real)",
        "($real * $real)",
        "($real / (1.5 + abs($real)))",
        "(-$real)",
        "math.exp(-abs($real))",
        "math.log(1.5 + abs($real))",
        "math.sin($tame)",
        "($whole / 4)",
        "($real if $truth else $real)",
    ],
    "powers": [
        "($real) ** 2",
        "(abs($real) + 1.5) ** -2",
        "(abs($real) + 0.5) ** -0.5",
        "(abs($whole) + 1) ** -1",
        "2 ** ($whole % 5 - 2)",
        "(-1.5) ** ($whole % 5 - 2)",
    ],
    "remainders": ["(($real + $odd) % 1.5)", "(($real + $odd) % -0.75)", "(($real + $odd) // -0.5)"],
    "truths": ["($truth * $real)", "($real - $truth)", "float($truth)", "($truth and $real or 0.5)"],
    "library": [
        "min($real, $real)",
        "max($real, $real, 0)",
        "np.clip($real, -1.5, 2.5)",
        "np.maximum($real, $real)",
        "np.interp($real, KNOTS, HEIGHTS)",
        "np.logaddexp($real, $real)",
        "math.hypot($real, $real)",
        "float(np.where($truth, $real, $real))",
    ],
    "tables": ["LEVELS[$place]", "$self.weights[$place]", "$self.matrix[$place, $whole % 2]"],
    "inputs": ["$inputs[$whole % 2]", "$inputs[-1]"],
    "lists": [
        "$list[$place]",
        "sum($list)",
        "max($list[1:])",
        "sorted($list)[1]",
        "sum($a * $a for $a in $list)",
        "sum([first * second for first, second in zip($list, reversed(LEVELS))])",
    ],
    "arrays": [
        "$array[$place]",
        "np.sum($array * $real)",
        "np.dot($array, LEVELS)",
        "(ROWS[0] + ROWS[$whole % 2] * 2)[$place]",
        "np.mean($array[::-2])",
        "($array @ $self.matrix)[1]",
    ],
    "helpers": ["$helper", "$method", "blend($real)", "blend(weight=$real, first=$real, second=2)"],
    "certain draws": [
        "$rng.normal($real, 0)",
        "$rng.uniform($a, $a)",
        "$rng.gamma(1 + abs($real), 0)",
        "$rng.choice(LEVELS, p=[0, 1, 0])",
    ],
}
WHOLES = {
    "plain": ["($whole + $whole)", "($whole - $whole)", "($whole * $whole)", "math.floor($real + $odd)"],
    "remainders": [
        "($whole // 2)",
        "($whole // -3)",
        "($whole % -3)",
        "($whole % (1 + abs($whole)))",
        "divmod($whole, 4)[$whole % 2]",
        "int($real + $odd)",
        "round($whole / 2)",
    ],
    "truths": [
        "int($truth)",
        "(($whole > 0) + ($whole < 2))",
        "($whole or $whole)",
        "($whole and $whole)",
        "(-($whole == 1))",
    ],
    "library": ["min($whole, $whole)", "abs($whole)", "int(np.searchsorted(KNOTS, $real + $odd))"],
    "lists": ["len($list)", "sum(1 for item in $list if item > $odd)"],
    "arrays": ["int(np.argmax($array + np.array([0, $odd, -$odd])))"],
    "certain draws": [
        "$rng.binomial(abs($whole), 1)",
        "$rng.binomial(3, int($truth))",
        "$rng.poisson(0)",
        "int($rng.integers($k, $k + 1))",
        "int($rng.multinomial(abs($whole), (0, 1, 0))[$place])",
    ],
}
TRUTHS = {
    "plain": ["($real < $real + $odd)", "($real >= $odd)", "($whole <= $whole)", "($whole % 2 == 0)"],
    "short circuits": [
        "($truth and $truth)",
        "($truth or $truth)",
        "(not $truth)",
        "(-$odd < $real <= 1 + $odd)",
        "($k != 0 and 6 // $k > 1)",
        "(not -3 <= $k < 3 or LEVELS[$k] > 0)",
        "($truth and bumped($list))",
    ],
    "truths": [
        "($truth & $truth)",
        "($truth != $truth)",
        "bool($whole)",
        "$self.flag",
        "($self.absent is None)",
    ],
    "lists": ["any(item > $odd for item in $list)", "all(item < 1 + $odd for item in $list)"],
}
TAMINGS = ["math.asinh($real)", "math.asinh($real)", "2 * math.atan($real)", "$a", "0.5 * $a - 0.25 * $b"]

# A line of `$block` is some statements. Lines are parted by " ; " where a piece is short.
STATEMENTS = {
    "plain": [
        "$a = $tame",
        "$a += math.atan($real)",
        "$a *= 0.75",
        "$new_real = $tame",
        "$new_real = math.asinh($shared)",
        "$k = $whole % 7 - 3",
        "$k -= 1",
        "$new_whole = $whole % 5",
    ],
    "arguments": ["$dt = $dt / 12", "$time += $dt", "$time = $tame", "$t = $t + 1", "$dt *= math.cos($real)"],
    "assignments": [
        "$a, $b = $b, $a",
        "$a, $b = $b, math.asinh($a + $b)",
        "$a = $new_real = $tame",
        "$a, ($k, $b) = $tame, ($whole % 3, $a)",
        "$a, *$new_list = $tame, $tame, $b, $a",
        "$a = $whole % 4",
    ],
    "branches": [
        "if $truth: ;     $block",
        "if $truth: ;     $block ; else: ;     $block",
        "if $truth: ;     $block ; elif $truth: ;     $block ; else: ;     $block",
        "if $shared > $odd: ;     $block",
        "$new_real = math.asinh($shared) ; if $truth: ;     $new_real = 0.25",
        "if $truth: ;     $temp = $tame ; else: ;     $temp = SHIFT ; $a = $temp",
        "$temp = $truth ; if $temp: ;     $spare = $tame ; $block ; if $temp: ;     $a = $spare",
    ],
    "loops": [
        "for $turn in range(3): ;     $loop",
        "for $turn in range($whole % 4): ;     $loop",
        "for $turn in range(4, $whole % 3, -2): ;     $loop",
        "for $turn in range($self.turns): ;     $loop",
        "for $temp in range(40): ;     $a = 0.5 * $a + math.sin($b + $temp)",
        "for $turn, $temp in enumerate(LEVELS): ;     $a = math.asinh($a + $temp) ;     $loop",
        "for $k in range($whole % 3): ;     $loop",
    ],
    "carried values": [
        "$new_real = 1.0 ; for $turn in range(3): ;     $a += math.atan($new_real) ;     $new_real = $b",
        "$temp = $spare = 0.5 ; for $turn in range($self.turns): ;     $a = math.asinh($a + $temp) ; "
        "    $temp = $spare ;     $spare = $tame",
        "$new_real = SHIFT ; for $turn in range($whole % 4): ;     $new_real *= 0.5",
        "for $turn in range($whole % 4): ;     $a, $b = $b, $a ;     $loop",
        "for $turn in range(3): ;     if $turn > 0: ;         $a = $temp ;     $temp = $tame",
    ],
    "while": [
        "$temp = 0 ; while $temp < 3 and $truth: ;     $temp += 1 ;     $loop ; $k = $temp",
        "$temp = abs($tame) ; while $temp > 0.2 + $odd: ;     $temp /= 2 ;     $a += 0.125",
        "$temp = 0 ; while True: ;     $temp += 1 ;     if $temp > $whole % 3: ;         break ;     $loop",
    ],
    "jumps": [
        "if $truth: ;     $break",
        "if $truth: ;     $a = $tame ;     $continue",
        "if $truth and $truth: ;     $return",
        "for $turn in range(3): ;     if $truth: ;         break ;     $loop ; else: ;     $block",
        "for $turn in range(3): ;     if $truth: ;         continue ;     $loop",
        "for $turn in range(2): ;     $loop ;     if $real > 1 + $odd: ;         $return",
        "$temp = 0 ; while $temp < 2: ;     $temp += 1 ;     if $truth: ;         break ; else: ;     $a = $tame",
    ],
    "closures": [
        "def $temp(given): ;     return math.asinh(given * $a + $real) ; $a = $tame ; $b = $temp($real)",
        "$temp = lambda given, held=$a: math.atan(given + held - $a) ; $a = $tame ; $b = $temp($real)",
        "def $temp($a): ;     $a += 1 ;     return $a / 2 ; $b = $temp($b)",
        "$temp = [lambda: turn for turn in range(3)] ; $k = $temp[0]()",
    ],
    "lists": [
        "$new_list = [$tame, $tame, SHIFT]",
        "$new_list = [math.asinh(item + $real) for item in $list]",
        "$new_list = [0.0] * 3",
        "$new_list = $list[1:] + [$tame]",
        "$temp = [] ; for $turn in range(3): ;     $temp.append($tame) ; $new_list = $temp",
        "$list[$place] = $tame",
        "$list[$place] += math.atan($real)",
        "$list[0], $list[$place] = $list[2], $list[0]",
    ],
    "arrays": [
        "$new_array = np.array([$tame, $tame, 1], dtype=float)",
        "$new_array = np.full(3, 1.0 * $a)",
        "$new_array = np.tanh($array * $real)",
        "$new_array = np.roll($array, 1)",
        "$new_array = np.concatenate(([$tame], $array[:-1]))",
        "$array = 0.5 * $array + math.atan($real)",
        "$array[$place] = $tame",
        "$array[1:] = $array[:-1]",
        "$array += math.atan($real)",
    ],
    "aliases": [
        "$new_list = $list ; $new_list[$place] = $tame",
        "$new_list = $list[:] ; $new_list[$place] = $tame",
        "$new_array = $array ; $new_array *= 0.5",
        "$new_array = $array[::-1] ; $new_array[0] = $tame",
        "$new_array = $array.copy() ; $array[$place] = $tame",
        "$temp = [[0.0, $a]] * 2 ; $temp[0][0] = $tame ; $b = $temp[1][0]",
        "$temp = np.zeros((2, 3)) ; $temp.T[$place, 1] = $tame ; $new_array = $temp[1]",
        "bumped($list)",
    ],
    "loose draws": [
        "$loose += $rng.normal($tame, 1)",
        "$loose += $rng.beta(2, 1 + abs($tame)) if $truth else $rng.poisson(2)",
        "$loose += sum($rng.laplace($a, 1, size=2))",
        "while $rng.random() < 0.4: ;     $loose += $rng.exponential(1 + abs($a))",
        "$loose += $truth and $rng.random() < 0.5",
    ],
    "guards": ["assert abs($a) < 1e9, 'too large'", "if $a > 1e9: ;     raise ValueError('too large')"],
}

# Each is made at most once in a step, and kept in the state. Only these name their arguments.
KEPT_DRAWS = {
    "normal": "$kept = rng.normal(loc=$tame, scale=0.5 + abs($tame))",
    "uniform": "$kept = rng.uniform(low=-abs($tame), high=1.0)",
    "gamma": "$kept = rng.gamma(shape=0.5 + abs($tame), scale=0.5)",
    "beta": "$kept = rng.beta(a=1 + abs($tame), b=2)",
    "poisson": "$kept = rng.poisson(lam=0.5 + abs($tame))",
    "binomial": "$kept = rng.binomial(n=1 + $whole % 6, p=0.5 + 0.4 * math.sin($tame))",
    "standard_normal": "$kept = rng.standard_normal() ; while $kept < -0.3: ;     $kept = rng.standard_normal()",
}

# Python raises for the few particles whose `marker` is above one.
FAULTS = [
    "$temp = rng.normal(0, 1 - marker)",
    "$temp = rng.binomial(3, marker) > 9",
    "$temp = max(0, rng.poisson(1 - marker))",
    "$temp = math.sqrt(1 - marker) > 0",
    "$temp = LEVELS[int(3 * marker)]",
    "assert marker <= 1",
    "if marker > 1: ;     raise ValueError('too large')",
    "if marker <= 1: ;     $temp = 0.5 ; $a = $temp",
]

OUTSIDE = [
    "try: ;     $a = 1 / ($whole % 2) ; except ZeroDivisionError: ;     $a = 3.0",
    "with contextlib.suppress(IndexError): ;     $a = LEVELS[$whole % 5]",
    "global SEEN ; SEEN = $tame ; $a = SEEN",
    "$k = len({$whole % 2, $whole % 3, 1})",
    "$k = len(f'{$k}')",
    "class $temp: ;     level = 2.0 ; $a = $temp.level",
    "$k = ~($whole % 4)",
    "$k = ($whole % 4 - 2) << 2",
    "$k = ($whole % 9 - 4) >> 1",
    "$k = depth($whole % 4)",
    "$a = np.random.normal($tame, 0)",
    "def $temp(): ;     nonlocal $a ;     $a = 0.5 ; if $truth: ;     $temp()",
    "if ($temp := $tame) > $odd: ;     $a = $temp",
    "match $whole % 3: ;     case 0: ;         $a = 1.0 ;     case _: ;         $k = 2",
    "def $temp(): ;     yield $a ;     yield 1.0 ; $b = math.atan(sum($temp()))",
    "$temp = {'one': $tame} ; $temp['one'] += 1 ; $a = $temp['one']",
    "$temp = 1 if $truth else 1.0 ; $k = int(isinstance($temp, int))",
    "$temp = [1.0] ; if $truth: ;     $temp.append($tame) ; $a = $temp[-1]",
    "$temp = [0.0] ; $spare = [1.0] ; ($temp if $truth else $spare)[0] = $tame ; $a = $temp[0]",
    "$temp = np.array([$tame, 1.0]) ; $temp[$temp > $odd] = 0 ; $a = $temp[0]",
    "$temp = np.array([1, 2]) ; $temp[0] = $tame + $odd ; $a = float($temp[0])",
    "$temp = np.array([$a, $b]) > $odd ; $k = int($temp[0] + $temp[1])",
    "$temp = zip(LEVELS, LEVELS) ; $a = sum(p for p, _ in $temp) + sum(q for _, q in $temp)",
    "$temp = ($a * item for item in LEVELS) ; $a = $tame ; $b = math.atan(sum($temp))",
    "$k = (3 + $whole % 2) ** 40 % 7",
    "$a = max([$tame, -1 - $odd], key=abs)",
    "$a = np.sum(np.array([[$tame, 1.0], [2.0, 3.0]]), axis=0)[0]",
    "$temp = [$a, 1.0] ; $spare = $temp ; $spare += [2.0] ; $k = len($temp)",
    "$temp = [$a, 1.0] ; del $temp[0] ; $b = $temp[0]",
    "$k = int(($whole % 2, 1) < (1, $whole % 3))",
    "$a = abs(complex($tame, 1))",
    "$a = round($tame + $odd, 1)",
    "$temp = [$a] ; for $spare in $temp: ;     $k += 1 ;     if len($temp) < 3: ;         $temp.append(1.0)",
    "$k = int((np.interp($real, KNOTS, HEIGHTS) > $odd) + (np.interp($real, KNOTS, HEIGHTS) > -$odd))",
    "$k = int(np.sum((np.arange(3) > 0) + (np.arange(3) > 1)))",
]

# Names that generated code might use for itself.
ODD_NAMES = """
    i _i _ v0 v1 v7 v12 particle parameters lanes noise previous scores out block size first_ x0 x_1 nan inf exp log
    scratch index draws kernel fetch _left _room _share _part0 _dt _time _math self_rate step score type id λ Δt
""".split()  # noqa: SIM905
