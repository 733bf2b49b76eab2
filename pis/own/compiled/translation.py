"""A model's methods as the text of kernels, and the store that saves translating them for each set of parameters."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pis.core.errors import PisError
from pis.own.compiled.layout import Layout
from pis.own.compiled.program import Assign, Draw, Fault, Statement, walk
from pis.own.compiled.reading.calls import Trees
from pis.own.compiled.reading.methods import MethodReading
from pis.own.compiled.reading.outside import Read, Reader, follow
from pis.own.compiled.writing.jumps import simplified
from pis.own.compiled.writing.text import IMPORTS, KernelText

_MOST_KEPT = 8  # translations of one class; a learner needs two or three


class Arrays(NamedTuple):
    """Says that a model holds an array, with a value for each particle, in the place of some of its numbers."""

    particles: int
    numbers: frozenset[str]  # the names of all that are numbers in the ordinary model


@dataclass
class Translation:
    layout: Layout
    reads: list[Read]
    text: str = IMPORTS
    faults: dict[str, list[Fault]] = field(default_factory=dict)  # of each method
    primitives: set[str] = field(default_factory=set)
    noise_size: int = 0  # the normals that the filter draws for a step that needs nothing else
    notes: set[str] = field(default_factory=set)
    is_checked: bool = False
    doubt: str | None = None  # why the check could not be made in full


def _with_given_noise(statements: list[Statement]) -> tuple[list[Statement], int]:
    """If a step takes a fixed number of normals and no other draw, a filter may choose them."""
    draws = [each for each in walk(statements) if isinstance(each, Draw)]
    outermost = [each for each in statements if isinstance(each, Draw) and each.primitive == "normal"]
    if len(outermost) < len(draws):
        return statements, 0
    rows = {draw.target: row for row, draw in enumerate(draws)}
    rewritten: list[Statement] = []
    for statement in statements:
        if isinstance(statement, Draw):
            load = f"noise[{rows[statement.target]}, particle]"
            rewritten.append(Assign(statement.target, load, of_particle=True))
        else:
            rewritten.append(statement)
    return rewritten, len(draws)


def _add_method(translation: Translation, reading: MethodReading) -> None:
    name = reading.name
    program = reading.program()
    statements = simplified(program.statements)
    if name == "step" and not translation.layout.has_substeps:
        statements, translation.noise_size = _with_given_noise(statements)
    kernel = KernelText(name, statements)
    translation.text += "\n\n" + "".join(f"{line}\n" for line in kernel.lines())
    translation.faults[name] = program.faults
    translation.primitives |= {each.primitive for each in walk(statements) if isinstance(each, Draw)}
    translation.notes |= reading.interpreter.notes
    if kernel.single_draws:
        translation.notes.add(
            f"the model's {name} draws where particles take different paths ({kernel.single_draws[0].site}), "
            "so that part is compiled whole for one particle, which is slower"
        )


def _translated(reader: Reader, layout: Layout, trees: Trees, settles: bool) -> Translation:
    translation = Translation(layout, reader.reads)
    for name, _ in layout.methods:
        _add_method(translation, MethodReading(name, layout, reader, trees, settles))
    return translation


class Store:
    """Kept on the user's class, so that it travels to workers that lack the file."""

    def __init__(self) -> None:
        self.translations: list[Translation] = []
        self.trees: Trees = {}
        self.trials: dict[Layout, Any] = {}  # what the check last ran on, for translations that come later

    @staticmethod
    def of(model: Any) -> "Store":
        kind = type(model)
        if "_pis_store" not in vars(kind):
            kind._pis_store = Store()
        store: Store = kind._pis_store
        return store

    def translation_of(
        self, model: Any, layout: Layout, arrays: Arrays | None
    ) -> tuple[Translation, list[Any]]:
        """With what each of its reads finds in this model."""
        for known in self.translations:
            if known.layout == layout:
                things = follow(known.reads, model, arrays.particles if arrays else None)
                if things is not None:
                    return known, things
        reader = Reader(model, *(arrays or ()))
        try:
            translation = _translated(reader, layout, self.trees, settles=False)
        except PisError:  # the fault may lie in a branch that these keys never take
            reader = Reader(model, *(arrays or ()))
            translation = _translated(reader, layout, self.trees, settles=True)
        self.translations = [translation, *self.translations][:_MOST_KEPT]
        return translation, reader.things
