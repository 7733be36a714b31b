"""On random tuples nothing can be predicted, however they are passed."""

import warnings
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import RandomLinkSplit, ToUndirected

from benchmarks.problems import PROBLEMS
from tests.oracles import as_set
from tgp_top import TOP, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.arguments.named import resolve
from tgp_top.cli import main
from tgp_top.cli.measured import HeldOut
from tgp_top.data.checking import make_task
from tgp_top.data.graphs.relation import Relation, relation_of
from tgp_top.data.hold_outs import hold_out
from tgp_top.io.options import Roles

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


@pytest.mark.parametrize(
    ("form", "listing"),
    [
        pytest.param(*case, marks=[] if {"whole", "one way"} & {*case} else pytest.mark.slow)
        for case in product(GRAPHS, LISTINGS)
    ],
)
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
    graphs, train, test, *_ = HeldOut.of(task, given, 0.25).of_named_nodes(types)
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


COPIES = {
    "same": lambda edges: edges,
    "turned": lambda edges: edges.flip(0),
    "part": lambda edges: edges[:, ::2],
}


TYPED = {"head": "linear", "hold_out": "tuples", "bank": {"kernels": ["typed"]}}


def reported_auc(given, seed, *reading):
    """As the command line measures it: with a quarter held out, as a fold would be."""
    found = relation_of(given, *reading)
    graphs, tuples, types, symmetric, _, related, *_ = found
    task = make_task(graphs, tuples, None, None, types, symmetric, seed, related=related)
    held = HeldOut.of(task, found._replace(columns={}), 0.25).of_named_nodes(types)
    model = TOP(seed, **TYPED).fit(held.graphs, held.train, node_types=types, related=held.related)
    assert "typed" in model.settings["bank"]["kernels"]
    # A relation that has only a part of another's pairs can rightly be told from that one.
    test = held.test[:, held.test[1] < 2] if len(types) > 2 else held.test
    return evaluate(model, test, len(types) - 1, held.train)["auc"]


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("way", ["HeteroData", "related"])
@pytest.mark.parametrize("copy", ["turned", "mixed"])
def test_a_held_out_link_leaves_every_other_relation_that_repeats_it(way, copy, within):
    ends = ("a", "a" if within else "b")
    links, noise, other = torch.from_numpy(
        np.random.default_rng(0).integers(SIZE, size=(3, 2, 500))
    )
    edges = torch.cat([links[:, ::2], noise], 1) if copy == "mixed" else links.flip(0)
    named = {(ends[::-1] if copy == "turned" else ends): edges, ("a", "c"): other}
    if way == "HeteroData":
        data = HeteroData({name: {"num_nodes": SIZE} for name in "abc"})
        for (source, target), index in named.items():
            data[source, "other", target].edge_index = index
        data[ends[0], "to", ends[1]].edge_index = links
        given, edge_type = Relation(data, None, None, None, {}), "to"
    else:
        tables = [pd.DataFrame(index.t().numpy(), columns=key) for key, index in named.items()]
        given, edge_type = Relation(dict.fromkeys(ends, SIZE), links, ends, None, {}), None
        given = resolve(given, None, None, None, Roles(), tables).relation
    assert abs(reported_auc(given, 0, edge_type) - 0.5) < 0.08


@pytest.mark.parametrize("copy", [*COPIES, "symmetric"])
def test_a_held_out_triple_leaves_with_its_inverse_and_its_copies(copy):
    links, other = torch.from_numpy(np.random.default_rng(0).integers(SIZE, size=(2, 2, 400)))
    parts = [links, other, COPIES.get(copy, COPIES["turned"])(links)]
    kinds = torch.tensor([0, 1, 0 if copy == "symmetric" else 2])
    kinds = kinds.repeat_interleave(torch.tensor([part.size(1) for part in parts]))
    data = Data(edge_index=torch.cat(parts, 1), edge_type=kinds, num_nodes=SIZE)
    given = Relation(data, None, None, None, {})
    assert abs(reported_auc(given, 0, None, "auto", "edge_type") - 0.5) < 0.08


def test_a_relation_of_its_own_keeps_its_direct_edges():
    rng = np.random.default_rng(0)
    views = torch.from_numpy(rng.integers(150, size=(2, 2400)))
    data = HeteroData({name: {"num_nodes": 150} for name in ("user", "item")})
    data["user", "views", "item"].edge_index = views
    data["user", "buys", "item"].edge_index = views[:, :300]
    model = TOP(**TYPED).fit(data, edge_type="buys")
    assert evaluate(model, views[:, 300:400], 1, views[:, :300])["auc"] > 0.9
