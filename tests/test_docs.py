"""The README and the manual run as written, and links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch
import torch_geometric

from benchmarks.speed.command import FIT
from tgp_top import TOP
from tgp_top.cli import main
from tgp_top.terms.kernels import registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FOR_DEVELOPERS = [
    ROOT / x for x in ("CONTRIBUTING.md", "benchmarks/README.md", "tgp_top/model/storage/FORMAT.md")
]
GUIDES = [
    *(
        "links",
        "recommendation",
        "tutorial",
        "values",
        "new-nodes",
        "matching",
        "time",
        "shop",
        "typed",
        "gnn",
    ),
    *("index", "explain", "outputs", "guide", "pyg", "layer"),
]


def snippets(page, language="python"):
    text = (ROOT / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def commands(block):
    return [shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines()]


def words(text):
    return [float(w) if re.fullmatch(r"\d+\.\d+", w) else w for w in re.split(r"[,\s]+", text)]


def near(text):
    """Another processor may round a last digit the other way."""
    return [pytest.approx(w, abs=0.03, rel=0.1) if isinstance(w, float) else w for w in words(text)]


def place_downloads(page, data):
    """Where the page's code would download a file, it finds a copy."""
    text = (ROOT / page).read_text("utf-8")
    if "Planetoid(" in text:
        shutil.copytree(data / "cora", "data/Cora/raw", copy_function=shutil.copyfile)
    for name, file in re.findall(r"^curl -fL -o (\S+) \$base/(\S+)", text, re.M):
        shutil.copyfile(data / "davis" / file, name)


def run_page(page, capsys):
    """What its Python prints, and what its commands print."""
    torch_geometric.seed_everything(0)
    exec("\n".join(snippets(page)), {})
    printed = capsys.readouterr().out
    for program, *arguments in (x for block in snippets(page, "sh") for x in commands(block)):
        if program == "python":
            exec(arguments[1], {})
        elif program == "tgp-top" and arguments != ["demo"]:
            assert main(arguments) == 0
    return printed, *capsys.readouterr()


@pytest.mark.parametrize("name", GUIDES)
def test_a_page_prints_what_it_shows(name, request, tmp_path, monkeypatch, capsys):
    page = f"docs/{name}.md"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    if re.search(r"Planetoid\(|Enzyme\(|curl ", (ROOT / page).read_text("utf-8")):
        place_downloads(page, request.getfixturevalue("real_data"))
    printed, out, _ = run_page(page, capsys)
    for found, language in ((printed, "text"), (out, "console")):
        if shown := "".join(snippets(page, language)):
            assert found
            # Earlier versions draw other random numbers, so they find other near-ties.
            assert torch.__version__ < "2.13" or words(found) == near(shown)


def test_the_readme_has_the_front_pages_example():
    for language in ("python", "text"):
        assert snippets("README.md", language) == snippets("docs/index.md", language)


def test_the_readmes_commands_give_the_tutorials_answer(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    download, *calls = commands(snippets("README.md", "sh")[1])
    exec(download[2], {})
    assert [main(arguments) for _, *arguments in calls] == [0] * 3
    (out, err), readme = capsys.readouterr(), PAGES[0].read_text("utf-8")
    answer, reason = snippets("docs/tutorial.md", "text")[:2]
    assert f"drug,protein,score\nD05458,{answer.split()[-1]}," in out
    assert f"because:\n- {reason}" in err and reason.strip() in readme


def test_the_manual_and_the_benchmark_have_the_readmes_commands():
    shown = commands(snippets("README.md", "sh")[1])
    assert commands(snippets("docs/cli.md", "sh")[0]) == shown
    assert ["tgp-top", *FIT.split()] in shown


def test_the_new_kernel_serves_both_routes_and_their_files(tmp_path, monkeypatch):
    (_, definition, use), names = snippets("CONTRIBUTING.md"), {}
    exec(definition, names)
    monkeypatch.setattr(registry, "KERNELS", (*registry.KERNELS, names["TwoHops"]))
    exec(use, names)
    for model, route in ((names["blended"], "spectral"), (names["filtered"], "filter")):
        assert model.route == route and "square" in str(model.settings)
        model.save(tmp_path / route)
        scores = TOP.load(tmp_path / route).score(model.known)
        torch.testing.assert_close(scores, model.score(model.known))
        assert scores.std() > 0


def test_the_page_shows_the_whole_example_of_new_evidence():
    example = (ROOT / "examples" / "evidence.py").read_text("utf-8")
    assert snippets("CONTRIBUTING.md")[0] == example


def test_each_file_that_the_manual_names_exists():
    files = [x.as_posix() for top in ("tgp_top", "tests") for x in (ROOT / top).rglob("*")]
    text = "".join(page.read_text("utf-8") for page in PAGES + FOR_DEVELOPERS)
    named = re.findall(r"`((?:tgp_top|tests|data|terms|model)/[a-z_/]+(?:\.py|/))`", text)
    missing = {x for x in named if not any(file.endswith(x.rstrip("/")) for file in files)}
    assert len(named) > 10 and missing == {"data/e/raw/"}  # a folder of downloads


def test_the_map_of_the_code_names_every_package():
    text = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    packages = [path.parent.name for path in ROOT.glob("tgp_top/*/__init__.py")]
    assert [name for name in packages if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES + FOR_DEVELOPERS, ids=lambda page: page.name)
def test_links_lead_to_files_and_the_readme_lists_each_page(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    if page.parent.name == "docs" and page.name != "index.md":
        assert f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
