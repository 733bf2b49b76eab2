import re

import pytest

from pis.config.catalogue import options
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "experiments/analyses").glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def _prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def _anchors(page):
    headings = re.findall(r"^#+ (.*)", _prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\(([\w./-]*)#([^)]*)\)", _prose(page))
    assert [link for link in links if link[1] not in _anchors(page.parent / (link[0] or page.name))] == []


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_every_experiment_is_shown():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in options("experiment") if f"`make {name}`" not in text] == []
