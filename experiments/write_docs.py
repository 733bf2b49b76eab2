"""Writes the help text, which must load without Numba, docs/config.md, and the files that docs include."""

import re
import textwrap
from importlib.resources import files
from pathlib import Path

from pis.config.catalogue import DESCRIPTIVE_KEYS, GROUPS, option, options
from pis.config.parts import listed_samplers
from pis.report.tables import Rows, as_markdown

ROOT = Path(__file__).parent.parent
_USAGE = """\
pis-run: importance sampling, population Monte Carlo and particle filters, checked against exact answers

Usage: pis-run [-m] [--cfg job] [--config-dir DIR] [key=value ...]
  -m          sweep over comma-separated values
  --cfg job   print every key with its value, and run nothing
    --config-name NAME   start from the keys in your NAME.yaml. Hydra's --info and -sc work too
  --config-dir DIR   where to look for your own models, plug-ins and experiments (default: here)

Examples:
  pis-run sampler=eis_mt model=temperature
  pis-run model=stochastic_volatility data.path=returns.csv
  pis-run model=linear_gaussian model.A=0.9 particles=5000 resampler=residual
  pis-run -m model=temperature sampler=eis,eis_mt particles=30,100
  pis-run -m experiment=temperature_table
  pis-report DIR
"""
_CONFIG_INTRO = """\
# Config keys

`make docs` writes this page from the files in `conf/`. Set a key with `key=value`; `pis-run --cfg job`
prints every key of a run. A list is `key=[1,2]`. Text with spaces or symbols is quoted once for the shell and
once for Hydra: `"data.columns=['flow (m3/s)']"`, or in a sweep `"data.path='a b/x.csv','é/y.csv'"`.
"""


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(text, 110, initial_indent=" " * indent, subsequent_indent=" " * (indent + 2))


def help_text() -> str:
    lines = [_USAGE, "Models, and the samplers that fit each (* is the default):"]
    for name in options("model"):
        node = option("model", name)
        default = node["recommended"]["sampler"]
        marked = [f"{sampler}*" if sampler == default else sampler for sampler in listed_samplers(node)]
        lines += [f"  {name}: {node['about']}", _wrapped(", ".join(marked), 6)]
    lines += [
        "",
        "Samplers:",
        *(f"  {name:16}{option('sampler', name)['about']}" for name in options("sampler")),
        "",
    ]
    for group in ("resampler", "smoother", "experiment"):
        lines.append(_wrapped(f"{group}= {', '.join(options(group))}", 0))
    keys = ", ".join(row[0] for row in _documented_keys("config.yaml", "")[1:])
    return "\n".join([*lines, "", _wrapped(f"Keys: {keys}", 0), ""])


def _documented_keys(file: str, prefix: str) -> Rows:
    """Each line `key: value  # meaning` of a config file."""
    rows = [["Key", "Default", "Meaning"]]
    section = ""
    for line in files("pis.conf").joinpath(file).read_text(encoding="utf-8").splitlines():
        if match := re.fullmatch(r"( *)(\w+):(.*?)(?:  # (.*))?", line):
            indent, key, value, meaning = match.groups()
            if not indent:
                section = "" if value.strip() else f"{key}."
            if value.strip() and key not in (*DESCRIPTIVE_KEYS, "defaults", "scheme"):
                rows.append([prefix + section + key, value.strip(), meaning or ""])
    return rows


def _option_section(group: str, name: str) -> list[str]:
    """A file whose name starts with an underscore holds the keys that a family of options shares."""
    text = files("pis.conf").joinpath(group, f"{name}.yaml").read_text(encoding="utf-8")
    heading = f"Keys of every {name[1:]}" if name.startswith("_") else f"{group}={name}"
    about = re.findall(r"^about: (.*)", text, re.MULTILINE)[0].strip('"')
    if parents := re.findall(r"^defaults: \[(\w+)", text, re.MULTILINE):
        parent = parents[0]
        owner = f"every {parent[1:]}" if parent.startswith("_") else f"`{parent}`"
        about += f". It has the keys of {owner}"
    paragraphs = [f"### {heading}\n\n{about}.\n"]
    rows = _documented_keys(f"{group}/{name}.yaml", f"{group}.")
    if len(rows) > 1:
        paragraphs.append(as_markdown(rows))
    return paragraphs


def config_page() -> str:
    paragraphs = [_CONFIG_INTRO, "## Run and data\n", as_markdown(_documented_keys("config.yaml", ""))]
    for group in GROUPS:
        paragraphs.append(f"## {group.capitalize()}s\n")
        names = [path.name.removesuffix(".yaml") for path in files("pis.conf").joinpath(group).iterdir()]
        shared = sorted(name for name in names if name.startswith("_"))
        for name in [*shared, *options(group)]:
            paragraphs += _option_section(group, name)
    return "\n".join(paragraphs)


def _filled(page: str) -> str:
    """Between <!-- file: PATH --> and <!-- end --> stands that file: Markdown as it is, the rest as code."""

    def block(match: re.Match[str]) -> str:
        path = ROOT / match[1]
        text = path.read_text(encoding="utf-8")
        language = {".py": "python", ".yaml": "yaml"}.get(path.suffix)
        body = f"`{path.name}`:\n\n```{language}\n{text}```\n" if language else text
        return f"<!-- file: {match[1]} -->\n{body}<!-- end -->"

    return re.sub(r"<!-- file: (\S+) -->.*?<!-- end -->", block, page, flags=re.DOTALL)


def generated() -> dict[Path, str]:
    pages = {path: _filled(path.read_text(encoding="utf-8")) for path in (ROOT / "docs").glob("*.md")}
    return pages | {ROOT / "conf/help.txt": help_text(), ROOT / "docs/config.md": config_page()}


if __name__ == "__main__":
    for path, content in generated().items():
        path.write_text(content, encoding="utf-8")
