"""The plots, tables and page of one run."""

from collections.abc import Collection
from pathlib import Path

from pis.report.page import Page
from pis.report.tables import Rows, as_latex, as_markdown, as_terminal, parameter_rows, summary_rows, title
from pis.runner.execution import flatten
from pis.runner.store import Results, write_text


def run_tables(results: Results) -> dict[str, Rows]:
    tables = {"summary": summary_rows(results)}
    if results.has("parameters"):
        tables["parameters"] = parameter_rows(results)
    return tables


def export_tables(tables: dict[str, Rows], folder: Path, formats: Collection[str]) -> None:
    for name, rows in tables.items():
        if "markdown" in formats:
            write_text(folder / f"{name}.md", as_markdown(rows))
        if "latex" in formats:
            write_text(folder / f"{name}.tex", as_latex(rows))


def _draw(results: Results, pdf: bool) -> list[Path]:
    from pis.report import plots_common, plots_learning, plots_static, plots_tracking
    from pis.report.canvas import save, style

    paths = []
    with style():
        for module in (plots_common, plots_learning, plots_static, plots_tracking):
            for plot in module.PLOTS:
                if figure := plot(results):
                    paths.append(results.folder / f"{plot.__name__}.png")
                    save(figure, paths[-1])
                    if pdf:
                        save(figure, paths[-1].with_suffix(".pdf"))
    return paths


def write_report(results: Results, plots: bool = True, formats: Collection[str] = ()) -> None:
    page, info, tables = Page(title(results)), results.info, run_tables(results)
    page.text(
        f"Data: {info['config']['data']['path']}: {info['data']['read']}."
        if info["data"]
        else "Data: simulated."
    )
    for warning in results.warnings:
        page.warning(warning)
    for name, rows in tables.items():
        page.table(name.capitalize(), rows)
    if plots:
        for path in [*_draw(results, "pdf" in formats), *sorted(results.folder.glob("*.gif"))]:
            page.image(path)
    settings = [
        [key, str(value)[:300]] for key, value in flatten(info["config"]).items() if value is not None
    ]
    page.table("Settings", [["key", "value"], *settings])
    page.write(results.folder / "report.html")
    export_tables(tables, results.folder, formats)


def terminal_summary(results: Results) -> str:
    return "\n\n".join([title(results), *map(as_terminal, run_tables(results).values())])
