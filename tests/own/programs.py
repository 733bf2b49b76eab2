"""Random compiled models. `python -m tests.own.programs FIRST COUNT [SIZE]` compares many with plain Python.

A program is put together from the pieces in `constructs.py`, of a few themes each, so that one refused construct does
not hide the others. In a piece:

    $real $whole $truth     any expression of that type; $shared is a real one that all particles have in common
    $tame $place $odd       a real of modest size; an index into three items; a small constant that makes no tie
    $a $b $k $list $array   variables that exist: two reals, a whole number, and three items of each sort
    $new_real ...           a new variable; $turn lasts for the piece only; nothing else sees $temp and $spare
    $block $loop            statements; those of a $loop may $break and $continue
    $rng $self $dt ...      themselves, where the function has them
"""

import random
import re
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from tests.own import constructs
from tests.own.comparison import Program, compare

THEMES = sorted(
    {*constructs.REALS, *constructs.WHOLES, *constructs.TRUTHS, *constructs.STATEMENTS} - {"plain"}
)
OUTSIDE_SHARE = 0.2
FAULTY_SHARE = 0.08
USUAL_SIZE = 8  # the most pieces at the top level of a step; a piece may hold others
PLACEHOLDER = re.compile(r"\$([a-z_]+)")
SORTS = {"a": "real", "b": "real", "k": "whole", "list": "list", "array": "array"}


@dataclass
class Scope:
    """What may be used at one point of a function."""

    variables: dict  # each name's sort
    words: set  # such as rng and break
    result: object  # gives what a `return` returns, from a scope
    nesting: int = 0
    unused_names: list = field(default_factory=list)

    def of_sort(self, sort):
        return [name for name in self.variables if self.variables[name] == sort]

    def inner(self, **changes):
        return replace(self, variables=dict(self.variables), **changes)


class Writer:
    def __init__(self, seed, size):
        self.size = size
        self.random = random.Random(seed)
        share = self.random.choice([0.15, 0.3, 0.6])
        self.themes = {"plain"} | {theme for theme in THEMES if self.random.random() < share}
        self.is_outside = self.random.random() < OUTSIDE_SHARE
        self.is_faulty = not self.is_outside and self.random.random() < FAULTY_SHARE
        self.substeps = self.random.choice([1, 1, 2, 3])
        self.has_vector = "arrays" in self.themes and self.random.random() < 0.7
        self.has_counter = self.random.random() < 0.4
        # A run that stops gives no draws to replay.
        kept_count = 0 if self.is_faulty else min(self.random.choice([0, 1, 1, 2, 3]), size // 2)
        self.kept = self.random.sample(list(constructs.KEPT_DRAWS), kept_count)
        self.pending = []  # pieces that the step must have once each, outside loops
        self.calls = {}

    def has(self, scope, word):
        if word in SORTS:
            return bool(scope.of_sort(SORTS[word]))
        if word in ("helper", "method"):
            return word in self.calls and self.fits(scope, self.calls[word])
        if word in ("rng", "self", "inputs", "dt", "time", "t", "loose", "break", "continue"):
            return word in scope.words
        return scope.nesting < 2 or word not in ("block", "loop")

    def fits(self, scope, piece):
        return all(self.has(scope, word) for word in PLACEHOLDER.findall(piece))

    def piece(self, scope, pieces):
        themes = [theme for theme in pieces if theme in self.themes]
        while True:
            piece = self.random.choice(pieces[self.random.choice(themes)])
            if self.fits(scope, piece):
                return piece

    def atom(self, scope, sort):
        constants = {"real": ["0.5", "1.25", "0.1", "SHIFT"], "whole": ["0", "1", "2", "(-3)"]}[sort]
        if "self" in scope.words:
            constants += {"real": ["self.rate"] * 2, "whole": ["self.turns"]}[sort]
        names = scope.of_sort(sort)
        return self.random.choice(names if names and self.random.random() < 0.75 else constants)

    def expression(self, scope, word, depth):
        if word == "odd":
            return f"{self.random.uniform(0.01, 0.4):.7f}"
        if word == "place":
            is_fixed = self.random.random() < 0.5
            return str(self.random.randrange(-3, 3)) if is_fixed else f"{self.atom(scope, 'whole')} % 6 - 3"
        if word == "shared":
            told = {name: sort for name, sort in scope.variables.items() if name in ("dt", "time", "t")}
            return self.expression(replace(scope, variables=told, words=scope.words - {"rng"}), "real", depth)
        if word == "tame":
            piece = self.random.choice(constructs.TAMINGS)
            return self.filled(scope, piece if self.fits(scope, piece) else constructs.TAMINGS[0], {}, depth)
        if word in self.calls:
            return self.filled(scope, self.calls[word], {}, 0)
        if word == "truth":
            pieces = constructs.TRUTHS if depth > 0 else {"plain": constructs.TRUTHS["plain"]}
        elif depth <= 0 or self.random.random() < 0.3:
            return self.atom(scope, word)
        else:
            pieces = constructs.REALS if word == "real" else constructs.WHOLES
        return self.filled(scope, self.piece(scope, pieces), {}, depth - 1)

    def filled(self, scope, text, names, depth=2):
        """`names` holds the variables that the piece has chosen so far."""

        def meaning(match):
            word = match[1]
            if word in scope.words:
                return word
            if word == "return":
                return f"return {scope.result(scope)}"
            if word in SORTS and word not in names:
                options = scope.of_sort(SORTS[word])
                names[word] = self.random.choice(
                    [name for name in options if name not in names.values()] or options
                )
            elif word.startswith(("new_", "turn", "temp", "spare")) and word not in names:
                names[word] = scope.unused_names.pop()
            return names[word] if word in names else self.expression(scope, word, depth)

        return PLACEHOLDER.sub(meaning, text)

    def statement(self, scope, piece):
        names = {}
        lines = []
        within = scope.inner()
        for line in piece.split(" ; "):
            indent = line[: len(line) - len(line.lstrip())]
            if line.strip() in ("$block", "$loop"):
                words = scope.words | ({"break", "continue"} if line.strip() == "$loop" else set())
                inner = within.inner(words=words, nesting=scope.nesting + 1)
                lines += [indent + each for each in self.block(inner, self.random.randint(1, 2))]
                continue
            lines.append(self.filled(within, line, names))
            if "turn" in names and indent + "else:" not in piece.split(" ; ")[len(lines) :]:
                within.variables[names["turn"]] = "whole"
        for word, name in names.items():
            if word.startswith("new_"):
                scope.variables[name] = word.removeprefix("new_")
        return lines

    def block(self, scope, count):
        lines = []
        for _ in range(count):
            if self.pending and "break" not in scope.words and self.random.random() < 0.3:
                lines += self.statement(scope, self.pending.pop())
            lines += self.statement(scope, self.piece(scope, constructs.STATEMENTS))
        return lines

    def checksum(self, scope):
        """A wrong value in any variable shows in it."""
        terms = []
        for name, sort in scope.variables.items():
            terms += [name] if sort in ("real", "whole") else [f"{name}[{k}]" for k in range(3)]
        return " + ".join(f"{self.random.uniform(0.1, 1):.2f} * {term}" for term in terms)

    def function(self, name, arguments, variables, count, result, opening=(), nesting=0):
        names = [f"local{k}" for k in range(200, 0, -1)]
        if self.random.random() < 0.6:
            names += self.random.sample(constructs.ODD_NAMES, len(constructs.ODD_NAMES))
        scope = Scope(dict(variables), set(arguments), result, nesting, names)
        scope.words &= {"rng", "self", "inputs", "dt", "time", "t", "loose"}
        lines = list(opening)
        if self.themes & {"lists", "aliases", "short circuits"} and not nesting:
            lines += self.statement(scope, "$new_list = [$a, 0.5, $b]")
        if self.themes & {"arrays", "aliases"} and not nesting and not scope.of_sort("array"):
            lines += self.statement(scope, "$new_array = np.array([$a, 0.5, $b])")
        lines += self.block(scope, count)
        while self.pending:
            lines += self.statement(scope, self.pending.pop())
        lines.append(f"return {result(scope)}")
        return [f"def {name}({', '.join(arguments)}):", *_indented(lines), ""]

    def helper(self, name, arguments):
        variables = {"p": "real", "q": "real", "m": "whole"}
        return self.function(
            name, arguments, variables, 2, lambda scope: f"math.asinh({self.checksum(scope)})", nesting=1
        )

    def state(self):
        """The arguments that `step` and `score` share, with the sorts of those that pieces may change."""
        variables = {"a": "real", "b": "real", "n": "whole", "dt": "real", "time": "real", "t": "whole"}
        if self.has_vector:
            variables["x"] = "array"
        return [*variables, "inputs"], variables

    def step(self, kept_names):
        def result(scope):
            items = ["a", "b", "n", "marker", "loose", f"total + math.asinh({self.checksum(scope)})"]
            if self.has_vector:
                items += self.random.choice([["*x"], ["x[0]", "x[1]", "x[2]"]])
            for draw in self.kept:  # each substep moves the earlier ones' draws along
                items += [f"drawn_{draw}", *kept_names[draw][:-1]]
            return ", ".join(items)

        for draw in self.kept:
            piece = constructs.KEPT_DRAWS[draw] + " ; $a = math.asinh($a + $kept)"
            self.pending.append(piece.replace("$kept", f"drawn_{draw}"))
        if self.is_outside:
            self.pending.append(self.random.choice(constructs.OUTSIDE))
        if self.is_faulty:
            self.pending.append(self.random.choice(constructs.FAULTS))
        self.random.shuffle(self.pending)
        arguments, variables = self.state()
        arguments += ["marker", "loose", "total", "rng"]
        arguments += [name for names in kept_names.values() for name in names[:-1]]
        opening = ["n = int(n)", *(f"drawn_{draw} = 0.0" for draw in self.kept)]
        return self.function(
            "step", ["self", *arguments], variables, self.random.randint(1, self.size), result, opening
        )

    def score(self):
        arguments, variables = self.state()
        return self.function(
            "score",
            ["self", "y", *arguments],
            variables | {"y": "real"},
            self.random.randint(0, self.size // 3),
            lambda scope: f"-math.asinh({self.checksum(scope)})",
            ["n = int(n)"],
        )

    def program(self):
        helper = []
        method = []
        if "helpers" in self.themes:
            helper = self.helper("helper", ["p", "rng", "m", "q=0.5"])
            self.calls["helper"] = "helper($tame, $rng, m=$whole % 4)"
            method = self.helper("method", ["self", "p", "q", "m"])
            self.calls["method"] = "$self.method($tame, $tame, $whole % 4)"
        kept_names = {draw: [f"{draw}_{letter}" for letter in "abc"[: self.substeps]] for draw in self.kept}
        variables = ["a", "b", "n", "marker", "loose", "total"]
        if self.has_vector:
            variables += ["x1", "x2", "x3"]
        variables += [name for names in kept_names.values() for name in names]
        members = [
            f"rate: float = {self.random.uniform(-1, 2):.3f}",
            f"turns: int = {self.random.randint(0, 3)}",
            f"flag: bool = {self.random.random() < 0.5}",
            "weights: list = field(default_factory=lambda: [0.2, -0.7, 1.1])",
            "compiled: bool = True",
            "absent = None",
            "matrix = np.array([[0.5, -1.0], [0.25, 0.75], [-0.5, 0.125]])",
            f"variables = {tuple(variables)}",
            "columns = ('y',)",
            f"counters = {('total',) if self.has_counter else ()}",
            f"substeps = {self.substeps}",
            "",
            "def sample_initial(self, n, rng):  # a compiled start would add a fifth to the time",
            "    return rng.random((n, len(self.variables)))",
            "",
            *method,
            *self.step(kept_names),
            *self.score(),
        ]
        lines = [constructs.PREAMBLE, "", *helper, "", "@dataclass", "class Model:", *_indented(members)]
        return Program("\n".join(lines), kept_names, self.is_outside)


def _indented(lines):
    return [f"    {line}" if line else "" for line in lines]


def program(seed, size=USUAL_SIZE):
    return Writer(seed, size).program()


def main(first, count, size=USUAL_SIZE):
    folder = Path(tempfile.mkdtemp(prefix="pis-programs-"))
    counts = {"inside": Counter(), "outside": Counter()}
    for seed in range(first, first + count):
        made = program(seed, size)
        path = folder / f"program_{seed}.py"
        verdict, reason = compare(made, path)
        side = "outside" if made.is_outside else "inside"
        counts[side][verdict] += 1
        if verdict == "different" or (verdict == "refused" and not made.is_outside):
            print(f"{path}: {verdict}: {reason}", flush=True)
        else:
            path.unlink()
        if (seed - first + 1) % 100 == 0 or seed == first + count - 1:
            _print_counts(counts)
    return any(verdicts["different"] for verdicts in counts.values())


def _print_counts(counts):
    for side, verdicts in counts.items():
        summary = ", ".join(
            f"{verdicts[key]} {key}" for key in ("equal", "refused", "both raise", "different")
        )
        print(f"From {side} the subset: {summary}", flush=True)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
