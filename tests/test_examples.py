"""Runs every example, shortened, in this process."""

import re
import runpy
import socket
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
# Whether each example reads real data, and so takes --root.
NEEDS_DATA = {
    "dblp.py": True,
    "distributed.py": False,
    "enzyme.py": True,
    "symmetric.py": False,
    "tgn.py": False,
    "typed_paths.py": False,
}
# tests/pyg/test_gnn_examples.py, tests/test_cluster.py and tests/terms/test_contract.py run these.
ELSEWHERE = {
    "cluster/batch_prediction.py",
    "evidence.py",
    "gnn_tuples.py",
    "link_prediction.py",
    "link_prediction_top.py",
    "ogb_ddi.py",
    "recommendation.py",
}
SCRIPTS = sorted(
    {path.relative_to(EXAMPLES).as_posix() for path in EXAMPLES.rglob("*.py")} - ELSEWHERE
)


@pytest.fixture(scope="module")
def root(real_data, tmp_path_factory):
    return tmp_path_factory.mktemp("data")


def test_every_example_is_covered():
    assert SCRIPTS
    assert set(SCRIPTS) <= set(NEEDS_DATA), "add the new example to NEEDS_DATA"


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow if NEEDS_DATA.get(x) else []) for x in SCRIPTS]
)
def test_example_runs_and_beats_chance(name, request, tmp_path, monkeypatch, capsys):
    options = ["--root", str(request.getfixturevalue("root"))] if NEEDS_DATA[name] else []
    monkeypatch.setattr(sys, "argv", [name, "--quick", *options])
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    output = capsys.readouterr().out
    aucs = re.findall(r"auc\W*([01]\.\d+)", output, re.IGNORECASE)
    assert aucs, f"an example prints its AUC; this one printed:\n{output}"
    assert max(map(float, aucs)) > 0.6, output
