"""Rows of text for the terminal, the page, Markdown and LaTeX."""

import math
import re
from collections.abc import Collection
from typing import Any

from pis.runner.store import Results, split_unit

Rows = list[list[str]]  # the first is the heading

_LEAST_DIGITS, _MOST_DIGITS = 5, 12
_SDS_IN_A_BAND = 3.29
_IDEALS = {
    "coverage": "0.9 (ideal)",
    "backtest_coverage": "0.9 (ideal)",
    "smoothed_coverage": "0.9 (ideal)",
    "evidence_ratio": "1 (if the sampler is right)",
}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "+-": r"$\pm$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", **{c: "\\" + c for c in "&%$#_{}"}}


def with_error(value: float, error: float) -> str:
    """The value to the precision that its standard error supports."""
    if math.isnan(value):
        return ""
    if not error > 1e-9 * abs(value) or not math.isfinite(error):
        return f"{value:.7g}" if abs(value) >= 100 else f"{value:.4g}"
    if not 1e-3 <= max(abs(value), error) < 1e7:
        return f"{value:.3g} +- {error:.2g}"
    decimals = min(max(0, 1 - math.floor(math.log10(error))), 8)
    return f"{value:.{decimals}f} +- {error:.{decimals}f}"


def bounds_in(metrics: Collection[str]) -> dict[str, str]:
    """The prefixes of the bounds and other estimators that were scored, and what to call them."""
    scored = [name.removesuffix("_mse") for name in metrics if name.replace("_mse", "_rmse") in metrics]
    others = [
        name for name in scored if f"{name}_mse" in metrics and not name.startswith(("exact", "smoothed"))
    ]
    return {"pcrlb": "posterior CRLB"} | {name: name.replace("_", " ") for name in others}


def companions(metric: str, metrics: Collection[str]) -> dict[str, str]:
    """The names under which a metric's exact value or bounds would be stored, and what to call them."""
    names = {
        f"exact_{metric}": "",
        **{f"{prefix}_{metric}": label for prefix, label in bounds_in(metrics).items()},
    }
    if metric in ("log_score", "crps"):
        names[f"naive_{metric}"] = "naive"
    if metric.startswith("mse_"):
        names["crlb_" + metric.removeprefix("mse_")] = "CRLB"
    return names


def _reference_cell(metric: str, cells: dict[str, str]) -> str:
    """The metric's exact value and bounds, or else what it should be."""
    known = [
        f"{cells[name]} ({label})" if label else cells[name]
        for name, label in companions(metric, cells).items()
        if name in cells
    ]
    return "; ".join(known) or _IDEALS.get(metric, "")


def summary_rows(results: Results) -> Rows:
    cells = {str(name): with_error(value, error) for name, value, error in results.summary.itertuples()}
    if "panel" in results.info:  # each unit's learnt values have a table of their own
        cells = {name: cell for name, cell in cells.items() if not split_unit(name)[1]}
    beside = {name for metric in cells for name in companions(metric, cells)}
    heading = ["metric", "value +- standard error", results.info["reference"] or "reference"]
    body = [[name, cell, _reference_cell(name, cells)] for name, cell in cells.items() if name not in beside]
    return [heading, *body]


def number_rows(table: Any) -> Rows:
    table = table.dropna(axis=1, how="all")
    if "label" in table and (table["label"] == "").all():
        table = table.drop(columns="label")
    body = [[_cell(value, _spread(row)) for value in row] for row in table.itertuples(index=False)]
    return [list(table.columns), *body]


def _spread(row: Any) -> float:
    """Its sd, or the one that its band suggests."""
    band = getattr(row, "q95", math.nan) - getattr(row, "q05", math.nan)
    return float(getattr(row, "sd", band / _SDS_IN_A_BAND))


def in_words(results: Results, column: str) -> str:
    """An observed column's name, with what its transforms made of it."""
    return str((results.info["data"] or {}).get("columns", {}).get(column, column))


def _cell(value: str | float, sd: float) -> str:
    """A number gets enough digits to show it to its row's sd."""
    if isinstance(value, str | int):
        return str(value)
    if math.isnan(value):
        return ""
    digits = _LEAST_DIGITS
    if sd > 0 and 0 < abs(value) < math.inf:
        digits = int(min(_MOST_DIGITS, max(_LEAST_DIGITS, 2 + math.log10(abs(value) / sd))))
    return f"{value:.{digits}g}"


def title(results: Results) -> str:
    config = results.info["config"]
    sizes = f"{config['replications']} replication(s), seed {config['seed']}"
    if results.info["uses_particles"] and config["particles"] != "auto":
        sizes = f"{config['particles']} particles, {sizes}"
    return f"{config['sampler']['name']} on {config['model']['name']}: {sizes}"


def as_terminal(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in ruled)


def as_markdown(rows: Rows) -> str:
    escaped = [[re.sub(r"([\\|<>*`\[\]])", r"\\\1", cell).replace("+-", "±") for cell in row] for row in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in [escaped[0], ["---"] * len(rows[0]), *escaped[1:]])


def as_latex(rows: Rows) -> str:
    special = re.compile("|".join(map(re.escape, _LATEX)))
    head, *body = (
        " & ".join(special.sub(lambda found: _LATEX[found[0]], cell) for cell in row) + r" \\" for row in rows
    )
    lines = [
        rf"\begin{{tabular}}{{{'l' * len(rows[0])}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
