"""One self-contained HTML page. Everything that goes in is escaped here."""

import base64
from html import escape
from pathlib import Path

from pis.report.tables import Rows
from pis.runner.store import write_text

_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 920px; margin: 2em auto; padding: 0 1em; color: #222 }
h1 { font-size: 1.35em } h2 { font-size: 1.1em; margin-top: 1.6em }
div { overflow-x: auto } img { max-width: 100%; margin-top: 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2em 1.4em .2em 0; border-bottom: 1px solid #ddd }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: .5em .8em }
</style>"""


class Page:
    def __init__(self, title: str) -> None:
        self.title = escape(title)
        self.parts: list[str] = []

    def text(self, text: str) -> None:
        self.parts.append(f"<p>{escape(text)}</p>")

    def verdict(self, text: str) -> None:
        topic, _, rest = text.partition(":")
        self.parts.append(f"<p><b>{escape(topic)}:</b>{escape(rest)}</p>")

    def warning(self, text: str) -> None:
        self.parts.append(f'<p class="warning">{escape(text)}</p>')

    def table(self, heading: str, rows: Rows) -> None:
        lines = [
            "".join(f"<{tag}>{escape(cell.replace(' +- ', ' ± '))}</{tag}>" for cell in row)
            for row, tag in zip(rows, ["th", *["td"] * (len(rows) - 1)], strict=True)
        ]
        self.parts.append(
            f"<h2>{escape(heading)}</h2><div><table><tr>{'</tr><tr>'.join(lines)}</tr></table></div>"
        )

    def image(self, path: Path) -> None:
        content = base64.b64encode(path.read_bytes()).decode()
        self.parts.append(
            f'<img alt="{escape(path.stem)}" src="data:image/{path.suffix[1:]};base64,{content}">'
        )

    def fragment(self) -> str:
        """For a notebook, which has a style of its own."""
        return "\n".join([f"<p><b>{self.title}</b></p>", *self.parts])

    def write(self, path: Path) -> None:
        top = f"<title>{self.title}</title></head><body><h1>{self.title}</h1>"
        write_text(path, "\n".join([_HEAD, top, *self.parts, "</body></html>\n"]))
