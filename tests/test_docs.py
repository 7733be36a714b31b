"""The README and the manual run as written, and links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import torch

from benchmarks.speed.command import FIT
from tgp_top import TOP, kernels
from tgp_top.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language="python"):
    text = (ROOT / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def commands(block):
    return [shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines()]


def words(text):
    return [float(w) if re.fullmatch(r"\d+\.\d+", w) else w for w in re.split(r"[,\s]+", text)]


def test_the_readme_example():
    [example], names = snippets("README.md"), {}
    exec(example, names)
    assert len(example.splitlines()) <= 10
    scores, true = names["scores"], names["test"].edge_label == 1
    assert scores[true].mean() > scores[~true].mean()


def test_the_guide():
    names = {}
    exec("\n".join(snippets("docs/guide.md")), names)
    assert names["targets"].shape == (1, 5) and 0 <= names["metrics"]["map"] <= 1


def test_the_enzyme_commands_run_as_typed(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    download, *calls = commands(snippets("README.md", "sh")[1])
    assert download[:2] == ["python", "-c"]
    exec(download[2], {})
    for program, *arguments in calls:
        assert program == "tgp-top" and main(arguments) == 0
    output = capsys.readouterr().out
    assert "drug,protein,score\nD00002,hsa" in output and "\nscore,D00002,hsa3614," in output


def test_the_manual_and_the_benchmark_have_the_readmes_commands():
    shown = commands(snippets("README.md", "sh")[1])
    assert commands(snippets("docs/cli.md", "sh")[0]) == shown
    assert commands(snippets("docs/install.md", "sh")[-1]) == shown[:1]
    assert ["tgp-top", *FIT.split()] in shown


def test_the_tutorial_prints_what_it_shows(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec("\n".join(snippets("docs/tutorial.md")), {})
    shown = words("".join(snippets("docs/tutorial.md", "text")))
    # Another build of torch may round a last digit the other way.
    near = [pytest.approx(w, rel=0.07) if isinstance(w, float) else w for w in shown]
    assert words(capsys.readouterr().out) == near
    assert (tmp_path / "tutorial.png").stat().st_size > 0
    [[_, *arguments]] = commands(*snippets("docs/tutorial.md", "sh"))
    assert main(arguments) == 0 and "\nD00002,hsa" in capsys.readouterr().out


def test_the_page_on_new_nodes_prints_what_it_shows(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(snippets("docs/new-nodes.md")), {})
    shown = words("".join(snippets("docs/new-nodes.md", "text")))
    near = [pytest.approx(w, abs=0.05, rel=0.07) if isinstance(w, float) else w for w in shown]
    assert words(capsys.readouterr().out) == near


def test_the_page_on_typed_graphs_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(snippets("docs/typed.md")), {})
    printed, shown = capsys.readouterr().out, "".join(snippets("docs/typed.md", "text"))
    near = [pytest.approx(w, abs=0.02) if isinstance(w, float) else w for w in words(shown)]
    assert words(printed) == near
    fit, explain = commands(*snippets("docs/typed.md", "sh"))
    assert main([*fit[1:], "--holdout", "0"]) == 0 and main(explain[1:]) == 0
    assert "p22 raised p66, which raised p199" in capsys.readouterr().err


def test_the_page_on_time_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(snippets("docs/time.md")), {})
    printed, shown = capsys.readouterr().out, "".join(snippets("docs/time.md", "text"))
    near = [
        pytest.approx(w, abs=0.03, rel=0.2) if isinstance(w, float) else w for w in words(shown)
    ]
    assert words(printed) == near
    for _, *arguments in commands(*snippets("docs/time.md", "sh")):
        assert main(arguments) == 0
    assert capsys.readouterr().out.count("\nc7,book") == 6


def test_the_new_kernel_serves_both_routes_and_their_files(tmp_path, monkeypatch):
    (definition, use), names = snippets("docs/contributing.md"), {}
    exec(definition, names)
    monkeypatch.setattr(kernels, "KERNELS", (*kernels.KERNELS, names["TwoHops"]))
    exec(use, names)
    for model, route in ((names["blended"], "spectral"), (names["filtered"], "filter")):
        assert model.route == route and "square" in str(model.settings)
        model.save(tmp_path / route)
        scores = TOP.load(tmp_path / route).score(model.known)
        torch.testing.assert_close(scores, model.score(model.known))
        assert scores.std() > 0


def test_the_map_of_the_code_names_every_package():
    text = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    packages = [path.parent.name for path in ROOT.glob("tgp_top/*/__init__.py")]
    assert [name for name in packages if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_the_readme_lists_each_page(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    if page.name not in ("README.md", "index.md"):
        assert f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
