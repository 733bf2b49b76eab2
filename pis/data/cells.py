"""What a cell of a table holds, and how a column of cells becomes numbers."""

import math
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array

MISSING, NUMBER, DATE, TEXT = range(4)
QUOTED_LENGTH = 40  # characters of a cell or a line that a message shows
UNCOMPUTED = "=?"  # stands for a formula without a stored value
_MISSING_WORDS = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "missing"}
_MISSING_WORDS |= {"-", "--", "–", "—", "?", ".", "\\n"}
_MISSING_WORDS |= {":", "..", "...", "---", "***", "****", "*****"}  # of statistical and weather offices
_NUMBER = re.compile(
    r"[-+]?(\d{1,3}([ ',.]\d{3})+([.,]\d*)?"  # 1,234.5 or 1 234,5
    r"|\d+[.,]?\d*|[.,]\d+)"  # 12, 12.5 or ,5
    r"([ed][-+]?\d+)?"  # an exponent, for which Fortran writes d
    r"|[-+]?inf(inity)?"
)
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"  # 2024-12-31 or 31.12.24
    r"|fy ?\d{4}$|\d{4}[- ]?[sh][12]$"  # fy2024 or 2024-s2
    r"|-?\d{1,2}:\d\d|-?\d+:\d\d:\d\d"  # 23:59, or a duration such as 100:30:00
    r"|\d{4}[-/]\d\d?$|\d\d?/\d{4}$"  # 2024-12 or 12/2024
    r"|\d{4}[- ]?[qmw]\d"  # 2024-q4, 2024m12 or 2024-w52
    r"|q[1-4][- ]\d{4}$|\d{4}[- ](jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)$"  # q4 2024 or 2024 dec
    r"|(\d{1,2}\.?[- ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[- ]\d"  # 31 dec 2024
)
_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?,? +")
_SYMBOL = r"(?:us|hk|nz|nt|mx|au|ca|cn|jp|[acrs])?[$¢£¥฿\u20a0-\u20c0]"
_CODE = (
    "usd|eur|gbp|jpy|chf|cny|cad|aud|nzd|hkd|sgd|inr|krw|brl|mxn|zar|rub|sek|nok|dkk|pln|czk|huf|zł|kč|kr|rs"
)
_SIGNED = re.compile(
    rf"(?P<lead>[-+(]?) ?(?P<before>{_SYMBOL}|(?:{_CODE})\.?(?= ))? *"
    rf"(?P<amount>\(?[-+]?[\d.,][\d.,' ]*?(?:e[-+]?\d+)?\)?) *(?P<after>{_SYMBOL}|{_CODE}|%)?(?P<close>\)?)"
)
_TIDY = str.maketrans({"\u2212": "-", "\u2019": "'", "\u200b": None})
# For each mark, the numbers in which it could separate thousands.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (",.", ".,")
}


def tidy(cell: str) -> str:
    """In lower case and plain characters, without the apostrophe that marks text in a spreadsheet."""
    plain = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TIDY)
    return plain.strip().lstrip("'").lower()


def without_sign(text: str) -> tuple[str, str]:
    """A tidy cell less its currency or percent sign, and that sign. Accountants put a loss in brackets."""
    match = _SIGNED.fullmatch(text)
    if not match or bool(match["before"]) == bool(match["after"]):
        return text, ""
    amount = match["lead"] + match["amount"] + match["close"]
    if amount.startswith("(") and amount.endswith(")"):
        amount = "-" + amount[1:-1]
    return amount, match["before"] or match["after"]


def sign_of(cell: str) -> str:
    """The currency or percent sign of a number, if it has one."""
    amount, sign = without_sign(tidy(cell))
    return sign if sign and _NUMBER.fullmatch(amount) else ""


def without_weekday(text: str) -> str:
    """A tidy cell less the day's name before its date."""
    name = _WEEKDAY.match(text)
    return text[name.end() :] if name else text


def kind_of(cell: str) -> int:
    text = tidy(cell)
    if text in _MISSING_WORDS:
        return MISSING
    if text == UNCOMPUTED or _NUMBER.fullmatch(text) or _NUMBER.fullmatch(without_sign(text)[0]):
        return NUMBER
    return DATE if _DATE.match(without_weekday(text)) else TEXT


def _other_mark(mark: str) -> str:
    return "." if mark == "," else ","


def _has_points_before_comma(cell: str) -> bool:
    """As 1.037,25 has. A lone 2,5 among numbers such as 1.234 may be a slip, and proves less."""
    return "," in cell and 0 <= cell.rfind(".") < cell.rfind(",") and kind_of(cell) == NUMBER


def decimal_mark(cells: Iterable[str], european: bool, name: str) -> str:
    """Infer the mark from cells that can be read one way only; `european` makes 1.234 doubtful too."""
    doubtful = None
    unseen = iter(cells)
    for cell in unseen:
        if ("," not in cell and "." not in cell) or kind_of(cell) != NUMBER:
            continue
        text = without_sign(tidy(cell))[0]
        if "," in text and "." in text:
            return "," if text.rfind(",") > text.rfind(".") else "."
        mark = "," if "," in text else "."
        if text.count(mark) > 1:
            return _other_mark(mark)
        if not _GROUPED[mark].fullmatch(text):
            return mark
        if mark == "." and not european:
            return "," if any(map(_has_points_before_comma, unseen)) else "."
        doubtful = doubtful or cell
    if doubtful:
        raise PisError(
            f"{name}: the mark in '{doubtful}' could separate decimals or thousands. "
            "Name the decimal mark: data.decimal=point or data.decimal=comma."
        )
    return "."


def _units_of(values: Array, signs: list[str]) -> Iterator[tuple[int, str]]:
    """Each row that shows a unit, and its sign. Beside percentages, any plain number but 0 is in a unit of its own."""
    has_percentages = "%" in compress(signs, ~np.isnan(values))
    for row, sign in enumerate(signs):
        if not math.isnan(values[row]) and (sign or (has_percentages and values[row])):
            yield row, sign


def _check_signs(
    cells: Sequence[Any] | Array, values: Array, signs: list[str], place: Callable[[int], str]
) -> None:
    """5% beside 0.05, or dollars beside euros, would be two units in one column. The rarer is blamed."""
    counts = Counter(sign for _, sign in _units_of(values, signs))
    if len(counts) < 2:
        return
    usual = max(counts, key=counts.__getitem__)
    stray = next(row for row, sign in _units_of(values, signs) if sign != usual)
    unit = f"in {usual}" if usual else "a plain number"
    raise PisError(
        f"{place(stray)}: '{cells[stray]}' is not {unit} like other cells. Use one unit in a column."
    )


def _parse(
    cells: Sequence[str], mark: str, missing_words: set[str], place: Callable[[int], str]
) -> tuple[Array, list[str]]:
    """The numbers, and each one's currency or percent sign if any has one."""
    thousands = _other_mark(mark)
    values = np.empty(len(cells))
    signs: list[str] = []
    for i, cell in enumerate(cells):
        if mark == "." and "_" not in cell:  # the quick way; Python would read 1_000 as a number
            try:
                values[i] = float(cell)
                continue
            except ValueError:
                pass
        text, sign = without_sign(tidy(cell))
        if sign:
            signs = signs or [""] * len(cells)
            signs[i] = sys.intern(sign)
        if text == UNCOMPUTED:
            raise PisError(
                f"{place(i)}: the cell is a formula with no stored value, as programs write them. "
                "Open the workbook in a spreadsheet and save it again."
            )
        if text in missing_words or (sign and tidy(cell) in missing_words):
            values[i] = np.nan
        elif _NUMBER.fullmatch(text) and (thousands not in text or _GROUPED[thousands].fullmatch(text)):
            ungrouped = re.sub(rf"[ '{thousands}]", "", text)
            values[i] = float(ungrouped.replace(",", ".").replace("d", "e"))
        else:
            raise PisError(
                f"{place(i)}: '{cell[:QUOTED_LENGTH]}' is not a number with the decimal mark '{mark}'. "
                "Correct or empty the cell, list it in data.missing, or choose other data.columns."
            )
    return values, signs


def to_numbers(
    cells: Sequence[str] | Array, mark: str, missing: list[float | str], place: Callable[[int], str]
) -> Array:
    """`mark` is the decimal mark, and place(i) says where cell i is, for errors."""
    if not isinstance(cells, np.ndarray):
        missing_words = _MISSING_WORDS | {tidy(word) for word in missing if isinstance(word, str)}
        values, signs = _parse(cells, mark, missing_words, place)
    else:
        values = np.array(cells, float)
        signs = []
    missing_codes = [code for code in missing if not isinstance(code, str)]
    values[np.isin(values, missing_codes)] = np.nan
    _check_signs(cells, values, signs, place)
    infinite = np.flatnonzero(np.isinf(values))
    if len(infinite):
        raise PisError(f"{place(int(infinite[0]))}: the value is infinite. Correct or empty it.")
    return values
