"""The command measures known and new nodes apart."""

import networkx as nx
import pandas as pd
import pytest
import torch

from tests.model.test_new_nodes import CELLS, POINTS, TRUE, edges
from tgp_top import TOP


def write(path, index, *names):
    columns = {name: [f"{name[0]}{n}" for n in row] for name, row in zip(names, index, strict=True)}
    pd.DataFrame(columns).to_csv(path, index=False)


@pytest.fixture
def fit(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("t.csv", CELLS[:, TRUE].tolist(), "drug", "protein")

    def fit(drugs, *flags):
        pairs = [[f"d{a}", f"d{b}"] for a, b in drugs]
        pd.DataFrame(pairs, columns=["source", "target"]).to_csv("d.csv", index=False)
        given = "--graph", "drug=d.csv", "--graph", "protein", "--tuples", "t.csv"
        result = run("fit", *given, "--out", "m", *flags)
        assert result.code == 0, result.err
        return result

    return fit


def aucs(table):
    header, *rows = (line.split() for line in table.splitlines())
    return {tuple(row[: header.index("map")]): float(row[header.index("auc")]) for row in rows}


def test_a_graph_that_says_nothing_shows_in_the_figures_of_new_nodes_alone(fit, tmp_path):
    result = fit(nx.gnm_random_graph(100, 500, seed=0).edges, "--report", "r.html")
    known, new = map(aucs, result.out.split("\n\n"))
    assert known["drug", "TOP"] > 0.85 and abs(new["drug", "drug", "TOP"] - 0.5) < 0.12
    assert new["drug", "drug", "popularity"] == 0.5
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "New nodes, which" in result.err and "New nodes, which" in page
    assert f"{new['drug', 'drug', 'TOP']:.3f}" in page


def test_a_graph_that_says_much_carries_over_to_new_nodes(fit):
    _, new = map(aucs, fit(edges(POINTS[0]).t().tolist()).out.split("\n\n"))
    assert new["drug", "drug", "TOP"] > 0.85 and new["drug", "protein", "TOP"] > 0.85


def test_the_flag_says_what_will_be_asked(fit):
    drugs = edges(POINTS[0]).t().tolist()
    assert "\n\n" not in fit(drugs, "--split-by", "tuples").out
    assert TOP.load("m").settings.get("hold_out", "tuples") == "tuples"
    fit(drugs, "--split-by", "nodes", "--holdout", 0)
    assert TOP.load("m").settings["hold_out"] == "nodes"


def test_links_of_new_nodes_count_whichever_way_round_they_are_listed(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    near = torch.cdist(POINTS[0], POINTS[0]) < 0.25
    links = [[f"n{a}", f"n{b}"] for a, b in near.triu(1).nonzero().tolist()]
    pd.DataFrame(links, columns=["n_1", "n_2"]).to_csv("t.csv", index=False)
    ids = [f"n{node}" for node in range(100)]
    pd.DataFrame((-torch.cdist(POINTS[0], POINTS[0])).exp().numpy(), ids, ids).to_csv("n.csv")
    flags = "--graph", "n=n.csv", "--modes", "n,n", "--symmetric", "n", "--tuples", "t.csv"
    _, new = map(aucs, run("fit", *flags, "--out", "m").out.split("\n\n"))
    assert new["n_1", "n_2", "TOP"] > 0.97 and ("n_2", "n_1", "TOP") not in new
