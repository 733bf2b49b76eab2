"""Finding what separates a text file's cells, and splitting its lines there."""

import csv
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.data.cells import DATE, NUMBER, TEXT, kind_of, sign_of, tidy, without_sign
from pis.data.periods import period_columns
from pis.data.rows import CELLS_JUDGED, COMMENT
from pis.data.settings import DataSettings

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_ONE_COLUMN = "\0"  # a separator that no text holds
_LINES_JUDGED = 400  # enough to get past a long preamble
_CHARACTERS_JUDGED = 500_000  # of long lines, fewer will do
_FEWEST_JUDGED = 3  # a header, and rows to compare
_WITH_DECIMAL_COMMA = re.compile(r"[-+−]?[\d.]+,\d+([eE][-+]?\d+)?")
_WITH_THOUSANDS_POINTS = re.compile(r"-?\d{1,3}(\.\d{3})+")


class _Trial(NamedTuple):
    """The first lines of a file, split at one separator."""

    body: list[list[str]]  # the rows that hold a number or a date
    above: list[str]  # the row over the first of them

    def is_even(self) -> bool:
        return len(set(map(len, self.body))) == 1

    def has_words_inside(self) -> bool:
        return any(TEXT in map(kind_of, row[:CELLS_JUDGED]) for row in self.body[1:-1])


def _split_at_spaces(line: str) -> list[str]:
    """A date and the time of day after it stay one cell."""
    cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    for i in range(len(cells) - 1, 0, -1):
        if ":" in cells[i] and kind_of(cells[i]) == kind_of(cells[i - 1]) == DATE:
            cells[i - 1 : i + 1] = [" ".join(cells[i - 1 : i + 1])]
    return cells


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return _split_at_spaces(line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _counts_up(texts: list[str]) -> bool:
    numbers = [float(text.replace("−", "-").replace(".", "")) for text in texts]
    return bool((np.diff(numbers) == 1).all())


def _is_one_column(at_commas: _Trial, settings: DataSettings, path: Path) -> bool:
    """Whether lines such as 12,5 are one number with a decimal comma."""
    body, above = at_commas
    if any(len(row) > 2 for row in body):
        return False
    pairs = [row for row in body if len(row) == 2]
    if not all(_WITH_DECIMAL_COMMA.fullmatch(",".join(pair)) for pair in pairs):
        return False
    if settings.decimal:
        return settings.decimal == "comma"
    if any("." in first and not _WITH_THOUSANDS_POINTS.fullmatch(first) for first, _ in pairs):
        return False
    if any(first == "-0" or re.match(r"0\d", second) for first, second in pairs):  # -0,5 or 3,07
        return True
    if len(above) == 2:  # the header names two columns
        return False
    if len(pairs) < len(body):  # whole numbers among the fractions
        return True
    if not above and len(pairs) > 2 and _counts_up([first for first, _ in pairs]):
        return False
    raise PisError(
        f"{path}: '{','.join(pairs[0])}' could be two columns or one number with a decimal comma. "
        "Set data.separator=comma for two columns, or data.decimal=comma for one."
    )


def _holds_number(line: str) -> bool:
    return any(kind_of(cell) == NUMBER for cell in re.split(r"[ ,;|\t]", line))


def _is_one_signed_column(sample: list[str], settings: DataSettings, path: Path) -> bool:
    """Whether lines such as $1,200.50 or 5,5 % are one number each."""
    numeric = list(filter(_holds_number, sample))
    if not numeric:
        return False
    without_footer = numeric[:-1] or numeric
    if not all(sign_of(line) and not re.search(r"\d\s+\d", line) for line in without_footer):
        return False
    start = sample.index(numeric[0])
    above = split(sample[start - 1], ",") if start else []
    if len(above) > 1 and all("," in line for line in numeric):
        return False
    sign_leads = numeric[0].rstrip()[-1].isdigit()
    if sign_leads or not any("," in line for line in numeric):
        return True
    amounts = [without_sign(tidy(line))[0].split(",") for line in numeric]
    return _is_one_column(_Trial(amounts, above), settings, path)


def _plausible_trials(sample: list[str]) -> dict[str, _Trial]:
    """For each separator that splits at least half its rows of data, and finds over half as many as the best."""
    trials = {}
    for separator in SEPARATORS.values():
        rows = [split(line, separator) for line in sample]
        body = [row for row in rows if {NUMBER, DATE} & set(map(kind_of, row[:CELLS_JUDGED]))]
        if body and 2 * sum(len(row) > 1 for row in body) >= len(body):
            start = rows.index(body[0])
            trials[separator] = _Trial(body, rows[start - 1] if start else [])
    most_rows = max((len(trial.body) for trial in trials.values()), default=0)
    return {separator: trial for separator, trial in trials.items() if 2 * len(trial.body) > most_rows}


def _sample(lines: Iterable[str]) -> list[str]:
    sample: list[str] = []
    length = 0
    for line in islice(lines, _LINES_JUDGED):
        if length > _CHARACTERS_JUDGED and len(sample) >= _FEWEST_JUDGED:
            break
        if line.strip() and not COMMENT.match(line):
            sample.append(line)
            length += len(line)
    return sample


def find_separator(lines: Iterable[str], settings: DataSettings, path: Path) -> str:
    """The separator that leaves the most cells as clean numbers and dates, and the fewest as text."""
    if settings.separator:
        return SEPARATORS[settings.separator]
    sample = _sample(lines)
    if sample and period_columns(split(sample[0], "\t")):  # flags may hide the numbers below
        return "\t"
    if _is_one_signed_column(sample, settings, path):
        return _ONE_COLUMN
    trials = _plausible_trials(sample)
    at_tabs = trials.get("\t")
    at_spaces = trials.get(" ")
    at_commas = trials.get(",")
    if at_tabs and at_spaces and at_spaces.is_even() and not at_tabs.is_even():
        return " "  # the tabs only pad columns into line
    for separator in "\t;|":
        if separator in trials:
            return separator
    if not at_commas:
        return " " if at_spaces else _ONE_COLUMN
    if at_spaces and len(at_commas.above) < 2 and not at_spaces.has_words_inside():
        return " "  # the commas lie within numbers
    return _ONE_COLUMN if _is_one_column(at_commas, settings, path) else ","
