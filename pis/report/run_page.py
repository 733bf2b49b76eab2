"""The plots, tables and page of one run."""

from collections.abc import Callable, Collection, Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

from pis.report import panel_tables
from pis.report.glossary import ABOUT_FIT, meanings
from pis.report.habits import brought_by_models, model_habits
from pis.report.page import Page
from pis.report.tables import (
    Rows,
    as_latex,
    as_markdown,
    as_terminal,
    in_words,
    number_rows,
    summary_rows,
    title,
)
from pis.runner.store import Results, flatten, write_text

_MOST_ROWS = 12
_PLOT_MODULES = ("forecast", "backtest", "checks", "common", "ensemble", "learning", "static", "tracking")
_LEADING_PLOTS = ("forecast", "backtest", "components", "recent_components")
_CAPTIONS = {
    "outlook": "Outlook, in the data's own units:",
    "backtest": "Backtest, in the data's own units (a higher log_score and a lower crps are better):",
    "own_parameters": "Each unit's own parameters (parameters.csv lists them all):",
    "volatility": "Volatility:",
    "last_state": "At the last row:",
    "forecast": "Forecast, in the model's units:",
}
_NOT_IN_TERMINAL = ("resampling_rate", "log_evidence_mse", "smoothed_mse", "smoothed_nrmse")


def _last_estimates(results: Results) -> dict[str, Rows]:
    """Of many variables, or of components with their lags, only those that the model would show."""
    table = results.table("estimates")
    last_step = table["step"].max()
    last = table[table["step"] == last_step].drop(columns=["step", "label", "time", "truth"], errors="ignore")
    is_cluttered = len(last) > _MOST_ROWS or results.info.get("has_components")
    if is_cluttered and (shown := last["variable"].isin(results.info["shown"])).any():
        last = last[shown]
    name = "last_state" if last_step > 1 else "posterior"
    return {name: number_rows(last[:_MOST_ROWS])}


def _forecast_ends(results: Results) -> Rows:
    """Its first and last step: of the observations, if they are predicted, and else of the states."""
    table = results.table("forecast")
    ends = table[table["step"].isin(table["step"].iloc[[0, -1]])]
    if results.has("predictions"):
        ends = ends[~ends["variable"].isin(results.table("estimates")["variable"])]
    names = [in_words(results, name) for name in ends["variable"]]
    return number_rows(ends.assign(variable=names)[:_MOST_ROWS])


def _outlook_rows(results: Results) -> Rows:
    """Of a long one, the first steps and the last."""
    table = results.table("outlook")
    columns = table["column"].unique()[: _MOST_ROWS // 2]
    steps = table["step"].unique()
    shown = [*steps[: _MOST_ROWS // len(columns) - 1], steps[-1]]
    return number_rows(table[table["step"].isin(shown) & table["column"].isin(columns)])


def _backtest_rows(results: Results) -> Rows:
    """Of many horizons, the first and the last."""
    table = results.table("backtest_scores")
    return number_rows(table[(table["horizon"] < _MOST_ROWS) | (table["horizon"] == len(table))])


def _fit_rows(results: Results) -> Rows:
    """Of a panel, its units' together."""
    table = results.table("fit")
    if "group" in table and (table["group"] == "").any():
        table = table[table["group"] == ""].drop(columns="group")
    return number_rows(table[:_MOST_ROWS])


def _tables_of_panel(results: Results) -> dict[str, Rows]:
    tables = panel_tables.answer_tables(results)
    if results.has("backtest_scores"):
        tables["backtest"] = _backtest_rows(results)
    return tables | {"summary": summary_rows(results)}


def _tables_of_joined_units(results: Results) -> dict[str, Rows]:
    """Of a model that fits the units of data.group itself."""
    habits = model_habits()
    tables = {"outlook": panel_tables.outlook_rows(results)} if results.has("outlook") else {}
    for name in filter(results.has, (*habits.answer_tables, *habits.posterior_tables)):
        table = results.table(name)
        if "group" not in table:
            tables[name] = number_rows(table)
        elif len(table):
            tables[name] = panel_tables.some_units(results, table, name)
    return tables | {"summary": summary_rows(results)}


def run_tables(results: Results) -> dict[str, Rows]:
    """The user's answer comes before the Monte Carlo metrics."""
    if "panel" in results.info:
        return _tables_of_panel(results)
    if results.has("groups"):
        return _tables_of_joined_units(results)
    habits = model_habits()
    answers = ("parameters", *habits.answer_tables, *habits.posterior_tables)
    tables = {"outlook": _outlook_rows(results)} if results.has("outlook") else {}
    if results.has("backtest_scores"):
        tables["backtest"] = _backtest_rows(results)
    for derive in habits.derived_tables:
        if (derived := derive(results)) is not None:
            tables[derive.__name__] = number_rows(derived)
    tables |= {name: number_rows(results.table(name)) for name in answers if results.has(name)}
    has_own_posterior = any(name in tables for name in habits.posterior_tables)
    if results.info.get("verdict") and results.has("estimates") and not has_own_posterior:
        tables |= _last_estimates(results)
    if results.has("forecast"):
        tables["forecast"] = _forecast_ends(results)
    return tables | {"summary": summary_rows(results)}


def export_tables(tables: dict[str, Rows], folder: Path, formats: Collection[str]) -> None:
    for name, rows in tables.items():
        if "markdown" in formats:
            write_text(folder / f"{name}.md", as_markdown(rows))
        if "latex" in formats:
            write_text(folder / f"{name}.tex", as_latex(rows))


def draw(plots: Iterable[Callable[[Any], Any]], stored: Any, pdf: bool) -> list[Path]:
    """Save, in the run's or sweep's folder, each plot that it has something for."""
    from pis.report.canvas import save, style

    paths = []
    with style():
        for plot in plots:
            if figure := plot(stored):
                paths.append(stored.folder / f"{plot.__name__}.png")
                save(figure, paths[-1])
                if pdf:
                    save(figure, paths[-1].with_suffix(".pdf"))
    return paths


def run_plots() -> list[Callable[[Results], Any]]:
    """Imported late, since Matplotlib is slow to load."""
    general = [import_module(f"pis.report.plots_{name}").PLOTS for name in _PLOT_MODULES]
    return [plot for plots in general + brought_by_models("plots", "PLOTS") for plot in plots]


def plots_for(results: Results) -> list[Callable[[Results], Any]]:
    if "panel" in results.info:
        from pis.report import plots_panel

        is_joint = results.info["panel"]["shares_keys"]
        return [*plots_panel.PLOTS, *(plots_panel.OF_SHARED_KEYS if is_joint else ())]
    if results.has("groups"):  # fitted as one problem
        from pis.report.plots_panel import forecast, predictions

        by_unit = {plot.__name__: plot for plot in (forecast, predictions)}
        return [by_unit.get(plot.__name__, plot) for plot in run_plots()]
    if results.has("estimates"):
        return run_plots()
    if results.has("parameters"):  # a model without variables
        from pis.report import plots_learning

        return [plots_learning.parameters, *plots_learning.PLOTS]
    return []  # the first replication failed


def heading(name: str) -> str:
    """Of a table on a page."""
    return _CAPTIONS.get(name, name.capitalize().replace("_", " ")).removesuffix(":")


def write_report(
    results: Results,
    plots: bool = True,
    formats: Collection[str] = (),
    drawing: Callable[..., list[Path]] = draw,
) -> None:
    page = Page(title(results))
    info = results.info
    tables = run_tables(results)
    if info["data"]:
        page.text(f"Data: {info['config']['data']['path'] or 'from memory'}: {info['data']['read']}.")
    else:
        page.text("Data: in the model's code." if info.get("verdict") else "Data: simulated.")
    for line in info.get("verdict", []):
        page.verdict(line)
    for note in info.get("notes", []):
        page.text(note)
    for warning in results.warnings:
        page.warning(warning)
    images = drawing(plots_for(results), results, "pdf" in formats) if plots else []
    leading = [path for path in images if path.stem in (*_LEADING_PLOTS, *model_habits().leading_plots)]
    if "outlook" in tables:
        page.table(heading("outlook"), tables["outlook"])
    for path in leading:
        page.image(path)
    for name, rows in tables.items():
        if name != "outlook":
            page.table(heading(name), rows)
    page.table("What the metrics mean", meanings(results.summary.index))
    if results.has("groups"):
        page.table("Units", panel_tables.unit_rows(results))
    if results.has("fit"):
        page.table("Fit", _fit_rows(results))
        page.text(ABOUT_FIT)
    if plots:
        for path in [*images, *sorted(results.folder.glob("*.gif"))]:
            if path not in leading:
                page.image(path)
    settings = [
        [key, str(value)[:300]] for key, value in flatten(info["config"]).items() if value is not None
    ]
    page.table("Settings", [["key", "value"], *settings])
    page.write(results.folder / "report.html")
    export_tables(tables, results.folder, formats)


def _hidden_in_terminal(results: Results, tables: dict[str, Rows]) -> list[str]:
    """mse repeats rmse unless a bound stands beside it, and a learnt mean repeats its table."""
    hidden = [*_NOT_IN_TERMINAL, *model_habits().not_in_terminal]
    if "pcrlb_mse" not in results.summary.index:
        hidden.append("mse")
    if "parameters" in tables and results.info["config"]["replications"] == 1:
        hidden += [f"mean_{row[0]}" for row in tables["parameters"]]
    return hidden


def _captioned(name: str, rows: Rows) -> str:
    return "\n".join(filter(None, [_CAPTIONS.get(name), as_terminal(rows)]))


def terminal_summary(results: Results) -> str:
    """Shorter than the page."""
    tables = run_tables(results)
    hidden = _hidden_in_terminal(results, tables)
    tables["summary"] = [row for row in tables["summary"] if row[0] not in hidden]
    if "outlook" in tables and not (results.info["data"] or {}).get("columns"):
        tables.pop("forecast", None)  # without a transform it says the same
    shown = {name: _captioned(name, rows) for name, rows in tables.items()}
    paragraphs = [
        "\n".join(results.info.get("verdict", [])),
        shown.pop("outlook", ""),
        "\n".join([title(results), *results.info.get("notes", [])]),
        *shown.values(),
    ]
    return "\n\n".join(filter(None, paragraphs))
