"""Putting the chosen columns in the model's order by their names, and saying where names and order disagree."""

import re
from collections.abc import Sequence

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Dataset
from pis.data.columns import Columns
from pis.data.lookup import typed_columns
from pis.data.names import is_description_name
from pis.data.quantities import in_order_of, matched, quantity_of, subject_of_error
from pis.data.roles import Roles
from pis.data.settings import DataSettings
from pis.data.transforms import reorder

_NUMBERED = re.compile(r"[yu]\d+")  # what a model calls columns that it has no names for
_DEGREES = ("latitude", "longitude")
# For what a model wants, the quantities that are plainly something else.
_MISFITS = {
    "real": ("magnitude", "phase"),
    "imaginary": ("magnitude", "phase"),
    "x": ("range", "bearing", "speed", "vx", "vy"),
    "y": ("range", "bearing", "speed", "vx", "vy"),
    "bearing": ("range",),
    "range": ("bearing",),
}


def _caution(kind: str, message: str, way_out: str) -> Finding:
    return Finding(kind, About.FILE, Gravity.CAUTION, message, way_out)


def _pairs(names: Sequence[str], wanted: Sequence[str], word: str = "as") -> str:
    pairs = [f"{name} {word} {meaning}" for name, meaning in zip(names, wanted, strict=True)]
    return ", ".join(pairs if len(pairs) <= 6 else [*pairs[:3], "..."])


def _narrowed(table: Columns, columns: list[int], wanted: Sequence[str]) -> list[int]:
    """Of too many columns, those with the wanted names, or all but a station's constant number and place."""
    names = table.names
    if not names:
        return columns
    matches = matched(wanted, [names[j] for j in columns], loosely=False)
    if len(matches) == len(wanted) and list(wanted) not in (["x"], ["y"]):
        return [columns[k] for k in sorted(matches.values())]
    measured = [j for j in columns if not (is_description_name(names[j]) and len(set(table.texts(j))) == 1)]
    return measured if len(measured) == len(wanted) else columns


def _by_names(table: Columns, columns: list[int], wanted: Sequence[str]) -> list[int]:
    if len(columns) != len(wanted) or not table.names:
        return columns
    return [columns[k] for k in in_order_of(wanted, [table.names[j] for j in columns])]


def _check_listed(
    table: Columns, key: str, listed: list[int | str], columns: list[int], wanted: Sequence[str]
) -> Finding | None:
    """The user's order stands. A list of positions is taken as meant, whatever the names."""
    ordered = _by_names(table, columns, wanted)
    if ordered == columns or all(map(_NUMBERED.fullmatch, wanted)) or listed == columns:
        return None
    return _caution(
        f"{key}_order",
        f"{key} gives {_pairs([table.titles[j] for j in columns], wanted)}, against their names.",
        f"Write {typed_columns(key, ordered, table)}, or if it is meant, {key}=[{','.join(map(str, columns))}].",
    )


def _check_meanings(table: Columns, columns: list[int], wanted: Sequence[str]) -> Finding | None:
    if len(columns) != len(wanted) or ("x" in wanted) != ("y" in wanted):  # alone, x or y is any observation
        return None
    names = [table.titles[j] for j in columns]
    for name, meaning in zip(names, wanted, strict=True):
        if meaning in _MISFITS and quantity_of(name) in _MISFITS[meaning]:
            way_out = (
                "Convert or choose other data.columns, or rename them if they are what the model observes."
            )
            return _caution("misnamed", f"The model reads {_pairs(names, wanted)}.", way_out)
        if meaning == "x" and quantity_of(name) in _DEGREES:
            way_out = "For metres, add data.transform=[latlon_to_metres]."
            return _caution("misnamed", f"The model reads {_pairs(names, wanted)}, in degrees.", way_out)
    return None


def arrange(
    table: Columns,
    roles: Roles,
    settings: DataSettings,
    wanted: Sequence[str] | None,
    inputs: Sequence[str] | None,
) -> list[Finding | None]:
    """Chooses and orders `roles.observed`. `wanted` and `inputs` say what the model's columns mean."""
    findings = []
    if inputs and settings.inputs:
        findings.append(_check_listed(table, "data.inputs", settings.inputs, roles.inputs, inputs))
    if "latlon_to_metres" in settings.transform:  # which orders them itself
        if not settings.columns and len(roles.observed) > len(_DEGREES):
            roles.observed = _narrowed(table, roles.observed, _DEGREES)
        return findings
    if not wanted:
        return findings
    if settings.columns:
        findings.append(_check_listed(table, "data.columns", settings.columns, roles.observed, wanted))
    else:
        if len(roles.observed) > len(wanted):
            roles.observed = _narrowed(table, roles.observed, wanted)
        ordered = _by_names(table, roles.observed, wanted)
        if ordered != roles.observed:
            table.notes.append(f"by name, {_pairs([table.titles[j] for j in ordered], wanted)}")
        roles.observed = ordered
    return [*findings, _check_meanings(table, roles.observed, wanted)]


def order_metres(data: Dataset, wanted: Sequence[str] | None) -> None:
    """East and north, for a model that may name north first."""
    if wanted and len(wanted) == len(data.columns):
        reorder(data, in_order_of(wanted, data.columns))


def paired_errors(table: Columns, roles: Roles, observed: Sequence[str]) -> list[int]:
    """The columns of errors in the order of the observations that they name. Notes the pairs."""
    if len(roles.errors) != len(observed) or len(observed) < 2:
        return roles.errors
    subjects = [subject_of_error(table.titles[j]) for j in roles.errors]
    errors = [roles.errors[k] for k in in_order_of(observed, subjects)]
    table.notes.append(_pairs([table.titles[j] for j in errors], observed, "for"))
    return errors
