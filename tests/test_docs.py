"""The README and the guide run as written, and links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


def test_the_readme_example():
    [example], names = snippets("README.md"), {}
    exec(example, names)
    assert len(example.splitlines()) <= 10
    assert names["metrics"]["auc"] > 0.85 and names["nodes"].shape[1] == 5


def test_the_guide():
    names = {}
    exec("\n".join(snippets("docs/guide.md")), names)
    assert names["targets"].shape == (1, 5) and 0 <= names["metrics"]["map"] <= 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_the_readme_lists_each_page(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    if page.name not in ("README.md", "index.md"):
        assert f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
