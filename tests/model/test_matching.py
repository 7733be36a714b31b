"""Two graphs whose nodes correspond one to one."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from torch_geometric.data import Data

from benchmarks.problems.across import noisy_copies
from tgp_top import TOP
from tgp_top.cli import main
from tgp_top.nn import TOPPredictor
from tgp_top.terms.extra.given import Function
from tgp_top.terms.matching.rounds import best_pairs, compete

CASE = noisy_copies(600)[0]
GRAPHS, KNOWN, TEST = CASE.graphs, CASE.train, CASE.measure.test


@cache
def fitted():
    return TOP().fit(GRAPHS, KNOWN)


def hits(model, test=TEST):
    return float((model.recommend(test, 1, 1)[1][:, 0] == test[1]).float().mean())


def pairs_of(frame):
    return {*zip(*(frame.iloc[:, k].astype(int) for k in (0, 1)), strict=True)}


def diagonal(start, stop):
    return torch.arange(start, stop).repeat(2, 1)


@given(seed=st.integers(0, 1000), size=st.integers(1, 6), alone=st.floats(0.1, 3))
def test_competition_on_a_tree_gives_the_chances_among_all_matchings(seed, size, alone):
    rng = np.random.default_rng(seed)
    edges = [(0, 0)]
    for _ in range(size):
        rows, cols = (1 + max(each) for each in zip(*edges, strict=True))
        edges.append(
            (rows, rng.integers(cols)) if rng.random() < 0.5 else (rng.integers(rows), cols)
        )
    row, col = np.array(edges).T
    odds = rng.normal(size=len(row)) * 2
    chosen = np.array([*itertools.product([False, True], repeat=len(row))])
    chosen = chosen[[len({*row[x]}) == len({*col[x]}) == x.sum() for x in chosen]]
    weights = np.exp(chosen @ (odds - 2 * np.log(alone)))
    found = expit(compete(row, col, odds, alone).odds)
    np.testing.assert_allclose(found, weights @ chosen / weights.sum(), atol=1e-6)


def test_a_best_pair_is_the_one_best_of_both_its_nodes():
    row, col = np.array([[0, 0, 1, 2, 2], [0, 1, 0, 2, 3]])
    assert best_pairs(row, col, np.array([3.0, 1, 2, 5, 5])).tolist() == [1, 0, 0, 0, 0]


def test_pairs_that_are_one_to_one_are_matched_and_nodes_without_a_partner_left_out():
    model = fitted()
    assert model.settings["matching"] and hits(model) > 0.95
    found = model.match()
    assert [*found.columns] == ["a", "b", "score"] and found["score"].is_monotonic_decreasing
    assert found["a"].is_unique and found["b"].is_unique
    true = {*map(tuple, TEST.t().tolist())}
    assert len(pairs_of(found) & true) > 0.95 * max(len(found), len(true))
    index = torch.tensor(found[["a", "b"]].astype(int).to_numpy()).t()
    np.testing.assert_allclose(model.score(index), found["score"], atol=1e-5)


def test_nodes_whose_partners_were_cut_out_get_none():
    gone = TEST[:, :60]
    edges = GRAPHS["b"].edge_index
    rest = Data(edge_index=edges[:, ~torch.isin(edges, gone[1]).any(0)], num_nodes=600)
    found = TOP().fit(GRAPHS | {"b": rest}, KNOWN).match()
    assert found["a"].astype(int).isin(gone[0].tolist()).sum() < 12 < 300 < len(found)


def test_unrelated_graphs_have_next_to_no_pairs():
    other = noisy_copies(600, seed=1)[0].graphs["b"]
    model = TOP().fit(GRAPHS | {"b": other}, KNOWN)
    assert hits(model) < 0.03 and len(model.match()) < 30


def test_the_keyword_forces_it_either_way():
    assert "matching" not in TOP(matching=False).fit(GRAPHS, KNOWN).settings
    twice = torch.cat([KNOWN, torch.stack([KNOWN[0, :9], TEST[1, :9]])], 1)
    assert "matching" not in TOP().fit(GRAPHS, twice).settings
    assert hits(TOP(matching=True).fit(GRAPHS, twice), TEST[:, 9:]) > 0.9
    same = [GRAPHS["a"], GRAPHS["a"].clone()]
    hubs = GRAPHS["a"].edge_index.flatten().bincount().topk(8).indices.repeat(2, 1)
    assert hits(TOP(matching=True).fit(same, hubs), diagonal(0, 600)) > 0.8
    assert TOP(**fitted().settings).fit(GRAPHS, KNOWN).score(TEST).equal(fitted().score(TEST))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TOP(matching=False).fit(GRAPHS, KNOWN[:, :9]).match(), "one to one"),
        (lambda: TOP(matching="yes"), "True, False or None"),
        (lambda: TOP(matching=True).fit([600, 600], KNOWN), "each with edges"),
        (lambda: TOP(matching=True).fit(GRAPHS["a"]), "two graphs"),
        (lambda: TOP(matching=True).fit(GRAPHS, KNOWN, values=KNOWN[0]), "takes no values"),
        (lambda: TOP().fit(GRAPHS, KNOWN, relations="kind"), "no such attribute"),
        (lambda: fitted().add_nodes(mode=0, edges=[[600], [1]]), "update"),
    ],
)
def test_what_does_not_go_with_it_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def stars(kinds):
    """Each hub has six leaves, which only their relations tell apart."""
    hubs = torch.arange(40).repeat_interleave(6)
    edges = torch.stack([hubs, torch.arange(40, 280)])
    return Data(edge_index=edges, edge_type=torch.tensor(kinds).repeat(40), num_nodes=280)


@pytest.mark.filterwarnings("error:.*passed over")
def test_each_graph_has_its_own_relations():
    graphs = [stars([0, 1, 2, 3, 4, 5]), stars([70, 9, 4, 1, 30, 2])]
    model = TOP().fit(graphs, diagonal(0, 100), relations="edge_type")
    assert hits(model, diagonal(100, 280)) == 1
    assert hits(model.update(graphs=graphs), diagonal(100, 280)) == 1
    with pytest.warns(UserWarning, match='relations="edge_type"'):
        assert len(TOP().fit(graphs, diagonal(0, 100)).match()) == 0


@pytest.mark.parametrize("is_turned", [False, True])
def test_features_tell_apart_what_the_edges_do_not(is_turned):
    graphs = [stars([0] * 6) for _ in "ab"]
    x = torch.randn(280, 6)
    graphs[0].x = x
    graphs[1].x = x @ torch.linalg.qr(torch.randn(9, 6)).Q.t() if is_turned else x + 0.1 * x.flip(0)
    assert hits(TOP().fit(graphs, diagonal(0, 160)), diagonal(160, 280)) > 0.8


def tables():
    rng = np.random.default_rng(0)
    names = ["".join(rng.choice([*"abcdefghijklmnopqrstuvwxyz"], 9)) for _ in range(280)]
    found = {}
    for side in "ab":
        edges = pd.DataFrame(stars([0] * 6).edge_index.t().numpy(), columns=["source", "target"])
        nodes = pd.DataFrame({"id": [f"{side}{n}" for n in range(280)], "name": names})
        found[side] = [side + edges.astype(str), nodes]
        names = [name[:4].upper() + name[5:] for name in names]
    return found, pd.DataFrame({side: [f"{side}{n}" for n in range(100)] for side in "ab"})


def is_right(frame):
    return frame["a"].str[1:] == frame["b"].str[1:]


def test_names_help_also_for_later_nodes_and_are_a_reason(tmp_path):
    graphs, pairs = tables()
    TOP().fit(graphs, pairs).save(tmp_path / "x")
    model = TOP.load(tmp_path / "x")
    assert is_right(model.match()).sum() == 180
    later = {x: pd.DataFrame({"id": [f"{x}999"], "name": ["Zebulon Pike"]}) for x in "ab"}
    newer = model.update(graphs=later)
    assert newer.predict({"a": "a999"}, 1)["b"].tolist() == ["b999"]
    assert newer.explain(["a999", "b999"]).reasons == ["'Zebulon Pike' reads like 'Zebulon Pike'"]


def test_a_reason_counts_the_matched_neighbours():
    model = fitted()
    partner = dict(torch.cat([KNOWN, TEST], 1).t().tolist())
    first, second = TEST[:, model.score(TEST).argmax()].tolist()
    near = [
        {*torch.cat([edges[1, edges[0] == node], edges[0, edges[1] == node]]).tolist()}
        for edges, node in zip(
            (x.edge_index for x in GRAPHS.values()), (first, second), strict=True
        )
    ]
    shared = sum(partner.get(node) in near[1] for node in near[0])
    found = model.explain([first, second])
    assert found.reasons[0].startswith(
        f"For a {first}, {shared} of its {len(near[0])} neighbours are matched to neighbours of "
        f"b {second}"
    )
    assert sum(found.terms.values()) == pytest.approx(found.score, abs=1e-4)


def test_it_is_stored_updated_carried_and_put_in_a_loop(tmp_path):
    model = fitted()
    model.save(tmp_path / "x")
    assert TOP.load(tmp_path / "x").match().equals(model.match())
    newer = model.update(TEST[:, :50])
    assert (
        hits(newer, TEST[:, 50:]) > 0.95
        and not newer.match()["a"].astype(int).isin(TEST[0, :50].tolist()).any()
    )
    other = noisy_copies(400, seed=2)[0]
    assert hits(model.on(other.graphs, other.train), other.measure.test) > 0.9
    top = TOPPredictor(GRAPHS, tuples=KNOWN).eval()
    torch.testing.assert_close(top(TEST), model.score(TEST))
    top.load_state_dict(TOPPredictor(model).state_dict())
    assert top.train()(KNOWN).median() > 0
    assert model.held_out_scores().max() < model.score(KNOWN).min()


@pytest.mark.parametrize("count", [2, 11])
def test_a_few_pairs_weigh_the_evidence_too(count):
    rng = np.random.default_rng(0)
    names = ["".join(map(chr, 97 + rng.integers(16, size=12))) for _ in range(200)]
    graphs = {
        "a": pd.DataFrame({"id": range(200), "name": names}),
        "b": pd.DataFrame({"id": range(200), "name": [x[:5] + x[6:] for x in names]}),
    }
    known = pd.DataFrame({"a": range(count), "b": range(count)})
    model = TOP(matching=True).fit(graphs, known)
    assert pairs_of(model.match()) == {(k, k) for k in range(count, 200)}
    worded = {
        k: x.assign(name=x["name"] + np.resize([" ltd", " inc"], 200)) for k, x in graphs.items()
    }
    assert len(model.on(worded, known).match()) == 200 - count
    unrelated = {"a": GRAPHS["a"], "b": noisy_copies(600, seed=3)[0].graphs["b"]}
    assert len(TOP(matching=True).fit(unrelated, KNOWN[:, :count]).match()) < 0.02 * 600


def test_pairs_that_may_be_one_to_one_by_chance_are_pointed_out():
    with pytest.warns(UserWarning, match="by chance"):
        TOP().fit(GRAPHS, KNOWN[:, :15])


def test_a_second_partner_is_pointed_out():
    with pytest.warns(UserWarning, match="second partner"):
        fitted().update(torch.stack([KNOWN[0, :1], TEST[1, :1]]))


def test_further_evidence_gets_a_head():
    same = Function(lambda index, times: (index[0] == index[1]).float())
    graphs = [stars([0] * 6) for _ in "ab"]
    known = diagonal(0, 280)[:, (torch.arange(280) < 40) | (torch.arange(280) % 2 == 0)]
    model = TOP().fit(graphs, known, extra={"same": same})
    assert model.settings["head"] == "linear" and hits(model, diagonal(40, 280)[:, 1::2]) > 0.9


def test_the_commands_match_files_with_relations(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for side, kinds in {"a": "uvwxyz", "b": "qponml"}.items():
        head, tail = ([f"{side}{n}" for n in row] for row in stars([0] * 6).edge_index.tolist())
        frame = pd.DataFrame({"head": head, "relation": [*kinds] * 40, "tail": tail})
        frame.to_csv(f"{side}.csv", index=False)
    tables()[1].to_csv("pairs.csv", index=False)
    given = "fit --graph a=a.csv --graph b=b.csv --tuples pairs.csv --out m --report r.html"
    assert main(given.split()) == 0
    assert "one to one" in capsys.readouterr().err
    assert main(["match", "m"]) == 0
    (tmp_path / "found.csv").write_text(capsys.readouterr().out)
    assert is_right(pd.read_csv("found.csv")).tolist() == [True] * 180
    assert main([*given.split(), "--no-matching", "--holdout", "0"]) == 0
    assert main(["match", "m"]) == 2


def test_the_commands_figures_count_no_sure_pair_as_known(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for side, seed in zip("ab", (0, 1), strict=True):
        edges = noisy_copies(600, seed)[0].graphs[side].edge_index
        (side + pd.DataFrame(edges.t().numpy(), columns=["source", "target"]).astype(str)).to_csv(
            f"{side}.csv", index=False
        )
    pairs = pd.DataFrame(TEST.t().numpy(), columns=[*"ab"]).astype(str).radd([*"ab"])
    pairs.to_csv("pairs.csv", index=False)
    assert (
        main(
            [
                "fit",
                "--graph",
                "a=a.csv",
                "--graph",
                "b=b.csv",
                "--tuples",
                "pairs.csv",
                "--out",
                "m",
            ]
        )
        == 0
    )
    head, row, *_ = (line.split() for line in capsys.readouterr().out.splitlines())
    assert float(row[head.index("hits@1")]) < 0.05
