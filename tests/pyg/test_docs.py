"""The PyG pages say what the code does, and the API reference builds."""

import difflib
import importlib
import io
import re
import shutil
from pathlib import Path

import pytest
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

from tgp_top import TOP

ROOT = Path(__file__).parents[2]
PUBLIC = ("", ".nn", ".transforms", ".evaluation", ".datasets", ".baselines", ".io", ".terms")


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_the_page_shows_exactly_the_changed_lines():
    plain, changed = (
        (ROOT / "examples" / name).read_text("utf-8").splitlines()
        for name in ("link_prediction.py", "link_prediction_top.py")
    )
    actual = list(difflib.unified_diff(plain, changed, n=0))[2:]
    shown = blocks("gnn.md", "diff")[0].splitlines()
    edits = [[x for x in lines if x.startswith(("+", "-")) and x[1:]] for lines in (shown, actual)]
    assert edits[0] == edits[1]
    assert sum(line.startswith("+") for line in shown) == 3
    assert {line[1:] for line in shown if line.startswith(" ")} <= set(plain)


@pytest.mark.filterwarnings("ignore:The mapping interface for autodoc")  # Sphinx, about itself
def test_the_manual_builds_with_no_warning_and_lists_every_public_name(tmp_path):
    warnings, docs = io.StringIO(), tmp_path / "docs"
    for name in ("docs", "examples"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("generated"))
    with docutils_namespace():
        app = Sphinx(
            docs, docs, tmp_path / "out", tmp_path / "trees", "dummy", None, None, warnings
        )
        app.build()
    assert warnings.getvalue() == ""
    listed = set(app.env.domains["py"].objects)
    for suffix in PUBLIC:
        for name in importlib.import_module(f"tgp_top{suffix}").__all__:
            assert {f"tgp_top.{name}", f"tgp_top{suffix}.{name}"} & listed, name
    methods = {f"tgp_top.TOP.{x}" for x in dir(TOP) if x[0] != "_" and callable(getattr(TOP, x))}
    assert {*methods, "tgp_top.TOPLayer.eigenvectors"} <= listed
    assert "tgp_top.TOPLayer.state_dict" not in listed
