"""On random tuples nothing can be predicted, however they are passed."""

import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import RandomLinkSplit, ToUndirected

from benchmarks.fields.problems import PROBLEMS
from tests.oracles import as_set
from tgp_top import TOP, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.cli import main
from tgp_top.cli.measured import HeldOut
from tgp_top.graphs.relation import Relation
from tgp_top.tuning.arguments import make_task
from tgp_top.tuning.hold_outs import Tuples, hold_out

pytestmark = pytest.mark.filterwarnings("ignore:.*the relation i")
SIZE = 150


def random_edges(seed, nodes=SIZE, count=750):
    edges = torch.tensor(list(nx.gnm_random_graph(nodes, count, seed=seed).edges)).t()
    return edges[:, torch.randperm(count, generator=torch.Generator().manual_seed(seed))]


def both_ways(edges):
    return torch.cat([edges, edges.flip(0)], 1)


def graph(edges, nodes=SIZE):
    return Data(edge_index=edges, num_nodes=nodes)


def dense(edges):
    return torch.eye(SIZE).index_put(tuple(both_ways(edges)), torch.tensor(1.0))


GRAPHS = {
    "none": lambda edges: SIZE,
    "whole": graph,
    "dense": dense,
    "half": lambda edges: graph(edges[:, ::2]),
    "mixed": lambda edges: graph(torch.cat([edges[:, ::3], random_edges(999)], 1)),
    "second": lambda edges: [graph(random_edges(999)), graph(edges)],
}
LISTINGS = {
    "one way": lambda edges: (edges, "aa", None),
    "both ways": lambda edges: (both_ways(edges), "aa", None),
    "symmetric": lambda edges: (edges, "aa", (0, 1)),
    "two names": lambda edges: (both_ways(edges), "ab", None),
    "repeated": lambda edges: (both_ways(edges).repeat(1, 2), "aa", (0, 1)),
    "with a third mode": lambda edges: (
        torch.cat([edges, edges.sum(0, keepdim=True) % 2]),
        "aac",
        (0, 1),
    ),
}


def shuffled(edges, seed):
    """networkx lists the lower node first, from which the direction could be predicted."""
    flip = torch.rand(edges.size(1), generator=torch.Generator().manual_seed(seed)) < 0.5
    return torch.where(flip, edges, edges.flip(0))


@pytest.mark.parametrize("listing", LISTINGS)
@pytest.mark.parametrize("form", GRAPHS)
@settings(max_examples=1)
@given(seed=st.integers(1, 500))
def test_the_reported_auc_of_random_tuples_is_near_a_half(form, listing, seed):
    edges = shuffled(random_edges(seed), seed)
    tuples, types, symmetric = LISTINGS[listing](edges)
    if len(types) == 3:
        tuples[2] = torch.randint(
            2, (tuples.size(1),), generator=torch.Generator().manual_seed(seed)
        )
    graphs = {name: 2 if name == "c" else GRAPHS[form](edges) for name in types}
    task = make_task(graphs, tuples, None, None, list(types), symmetric, seed)
    given = Relation(graphs, tuples, list(types), symmetric, {})
    graphs, train, test, *_ = HeldOut.of(task, given, Tuples().parts(task, (3, 1))[1])
    model = TOP(seed, symmetric=symmetric).fit(graphs, train, node_types=list(types))
    assert abs(evaluate(model, test, 1, train)["auc"] - 0.5) < 0.08


@pytest.mark.parametrize("flags", [["--graph", "n=FILE"], ["--graph", "n"]], ids=["graph", "none"])
def test_the_command_line_reports_a_half_and_notes_the_symmetry(flags, tmp_path, capsys):
    path, edges = tmp_path / "edges.csv", both_ways(random_edges(0, 300, 1500))
    path.write_text("source,target\n" + "".join(f"n{a},n{b}\n" for a, b in edges.t().tolist()))
    flags = [flag.replace("FILE", str(path)) for flag in flags]
    with warnings.catch_warnings(action="default"):
        code = main(
            [
                "fit",
                *flags,
                "--modes",
                "n,n",
                "--tuples",
                str(path),
                "--header",
                "yes",
                "--out",
                str(tmp_path / "m"),
            ]
        )
    out, err = capsys.readouterr()
    aucs = [float(line.split()[3]) for line in out.splitlines() if " TOP " in line]
    assert code == 0 and len(aucs) == 2 and all(abs(auc - 0.5) < 0.06 for auc in aucs)
    assert "the relation is symmetric" in err and TOP.load(tmp_path / "m").symmetric == (0, 1)


@pytest.mark.parametrize("form", ["whole", "dense"])
def test_links_that_the_user_held_out_but_left_in_the_graph_are_not_used(form):
    edges = random_edges(1)
    train, test = split_tuples(edges, ratios=(3, 1))
    with pytest.warns(UserWarning, match=f"is the relation itself, with {test.size(1)} more edges"):
        model = TOP(symmetric=(0, 1)).fit([GRAPHS[form](edges)] * 2, train)
    assert abs(evaluate(model, test, 1, train)["auc"] - 0.5) < 0.08


def test_a_split_keeps_mirror_images_together_unasked():
    with pytest.warns(UserWarning, match="the relation is symmetric"):
        parts = split_tuples(both_ways(random_edges(2)))
    assert all(as_set(part) == as_set(part.flip(0)) for part in parts)


def test_what_one_fit_found_does_not_bind_the_next():
    edges, model = random_edges(3), TOP(head="none")
    assert model.fit({"a": SIZE}, both_ways(edges), node_types=["a", "a"]).symmetric == (0, 1)
    assert model.fit({"a": SIZE}, edges, node_types=["a", "a"]).symmetric is None


def test_holding_out_reaches_the_tuples_their_mirror_images_and_the_graphs():
    edges, other = random_edges(4), random_edges(5)
    entry = [graph(edges[:, ::2]), graph(other), dense(edges)]
    task = hold_out(make_task([entry, entry], both_ways(edges)), edges[:, :100])
    gone, left = as_set(both_ways(edges[:, :100])), as_set(both_ways(edges[:, 100:]))
    assert (as_set(task.train), as_set(task.val)) == (left, gone)
    nodes = task.nodes[0]
    assert nodes is task.nodes[1]
    assert as_set(nodes.graphs[0].edge_index) == as_set(both_ways(edges[:, 100::2]))
    assert as_set(nodes.graphs[1].edge_index) == as_set(both_ways(other))  # It is no relation.
    assert nodes.similarities[0].equal(dense(edges[:, 100:]))


def test_validation_tuples_leave_a_graph_that_is_the_relation():
    edges = random_edges(6)
    task = make_task([graph(edges)] * 2, edges[:, 200:], edges[:, :200])
    assert as_set(task.nodes[0].graphs[0].edge_index) == as_set(both_ways(edges[:, 200:]))


def test_the_training_links_as_a_graph_do_no_harm(real_data):
    case = PROBLEMS["usair"].case(development=True)
    entries = (case.sizes[0], graph(case.train, case.sizes[0]))
    alone, given = (
        case.measure(
            TOP(symmetric=(0, 1)).fit({"node": entry}, case.train, node_types=case.node_types)
        )["auc"]
        for entry in entries
    )
    assert given >= alone > 0.96


def test_a_layer_warns_of_spectra_from_before_a_split():
    data = ToUndirected()(graph(random_edges(7)))
    transform, split = SpectralGraphProduct(16), RandomLinkSplit(0.05, 0.1, is_undirected=True)
    with pytest.warns(UserWarning, match="graph 0 came from other edges"):
        TOPLayer([split(transform(data))[0]] * 2)
    hetero = HeteroData(
        {"a": {"num_nodes": SIZE}, ("a", "to", "a"): {"edge_index": data.edge_index}}
    )
    stale = RandomLinkSplit(is_undirected=True, edge_types=("a", "to", "a"))(transform(hetero))[0]
    with pytest.warns(UserWarning, match="'a'.* came from other edges"):
        TOPLayer(stale, node_types=["a", "a"])
    with warnings.catch_warnings(action="error"):
        TOPLayer([transform(split(data)[0])] * 2)
        TOPLayer(ToUndirected()(transform(hetero)))


def test_labels_take_the_sampled_zeros_of_a_link_split():
    edges = torch.tensor(list(nx.random_geometric_graph(SIZE, 0.15, seed=0).edges)).t()
    train, _, test = RandomLinkSplit(0, 0.2, is_undirected=True)(graph(both_ways(edges)))
    model = TOP(symmetric=(0, 1)).fit(
        [graph(train.edge_index)] * 2, train.edge_label_index, labels=train.edge_label
    )
    assert evaluate(model, test.edge_label_index, labels=test.edge_label)["auc"] > 0.92
    false = train.edge_label_index[:, train.edge_label == 0]
    assert model.probability(false).mean() < 0.2


@pytest.mark.parametrize("options", [{}, {"head": "linear"}, {"route": "filter"}], ids=str)
def test_held_out_scores_of_known_tuples_are_those_of_new_ones(options):
    edges = torch.tensor(list(nx.random_geometric_graph(SIZE, 0.15, seed=1).edges)).t()
    train, test = split_tuples(edges, ratios=(4, 1))
    graphs = {"a": SIZE}
    model = TOP(symmetric=(0, 1), **options).fit(graphs, train, node_types=["a", "a"])

    def separation(known_scores):
        return float((known_scores[:, None] > model.score(test)).float().mean())

    assert abs(separation(model.held_out_scores(graphs)) - 0.5) < 0.1
    if "route" in options:
        assert separation(model.score(model.known)) > 0.65


def test_random_values_are_not_predicted():
    rng = np.random.default_rng(0)
    edges, values = random_edges(8), rng.normal(size=750)
    model = TOP().fit(
        [graph(edges)] * 2, both_ways(edges[:, 150:]), values=np.tile(values[150:], 2)
    )
    assert evaluate(model, edges[:, :150], values=values[:150])["rmse"] < 1.05 * values[:150].std()
    held_out = model.held_out_scores([graph(edges)] * 2)
    assert held_out.std() < 0.3
