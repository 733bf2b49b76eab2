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


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_every_experiment_is_shown():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in options("experiment") if f"`make {name}`" not in text] == []
