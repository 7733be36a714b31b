"""Nothing that a fit is given goes unmentioned, and no split flatters it unnoticed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch_geometric import seed_everything
from torch_geometric.data import Batch, Data, HeteroData, TemporalData
from torch_geometric.transforms import RandomLinkSplit
from torch_geometric.utils import erdos_renyi_graph

from tgp_top import TOP
from tgp_top.datasets import Synthetic
from tgp_top.nn import TOPPredictor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINKS, STEPS = Synthetic((20, 20), 70)[0].tuples, torch.arange(70)


def quick():
    return TOP(route="filter", terms=[{"kernels": ["self", "self"]}])


def data(**more):
    return Data(edge_index=LINKS, num_nodes=20, **more)


def accounted(notes):
    """The attributes that were used, and those that were not, with their stores."""
    found = {"used": set(), "did not use": set()}
    for label, verb, names in re.findall(r"(?m)^(.*): (used|did not use) (.*)", "\n".join(notes)):
        found[verb] |= {f"{label}.{name.split()[0]}" for name in names.split(", ")}
    return found["used"], found["did not use"]


def hetero():
    found = HeteroData(note="x")
    found["a"].update({"x": torch.rand(20, 3), "y": torch.rand(20)})
    found["b"].num_nodes, found["c"].x = 20, torch.rand(20, 2)
    found["a", "to", "b"].update({"edge_index": LINKS, "edge_attr": torch.rand(70, 2)})
    found["b", "rev_to", "a"].edge_index = LINKS.flip(0)
    found["b", "near", "b"].update({"edge_index": LINKS, "weight": torch.rand(70)})
    return found


SIDE = {"data['b'].num_nodes", "data['a'].x", "data['b', 'near', 'b'].edge_index"}
SIDE |= {"data['b', 'near', 'b'].weight"}
FITS = {
    "data": (
        lambda: data(x=torch.rand(20, 3), y=torch.rand(20), edge_attr=torch.rand(70)),
        {},
        {"data.edge_index", "data.num_nodes", "data.x", "data.edge_attr"},
    ),
    "no weights": (
        lambda: data(edge_weight=torch.rand(70), x=torch.ones(20, 1)),
        {"edge_weight": None},
        {"data.edge_index", "data.num_nodes"},
    ),
    "edge type": (
        hetero,
        {"edge_type": ("a", "to", "b")},
        SIDE | {"data['a', 'to', 'b'].edge_index"},
    ),
    "hetero with tuples": (hetero, {"train_index": LINKS[:, 5:], "node_types": ["a", "b"]}, SIDE),
    "list": (
        lambda: [data(x=torch.rand(20, 3)), Data(x=torch.rand(20, 3), y=torch.rand(20))],
        {"train_index": Synthetic((20, 20), 70, seed=1)[0].tuples.flip(0)},
        {"graph '0'.edge_index", "graph '0'.num_nodes", "graph '1'.x"},
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_every_attribute_is_noted_and_only_those_called_used_matter(name):
    build, keywords, expected = FITS[name]
    graphs, make = (
        build(),
        lambda: TOP(route="spectral", loss="softmax", unexplored=1.0, gamma=0.1, reach=0.5),
    )
    model = make().fit(graphs, **keywords)
    used, unused = accounted(model.notes)
    stores = [s for x in (graphs if isinstance(graphs, list) else [graphs]) for s in x.stores]
    assert used == expected and len(used) + len(unused) == sum(map(len, stores))
    names = {note.rpartition(".")[2] for note in unused} - {x.rpartition(".")[2] for x in used}
    for store in stores:
        for key in names & {*store}:
            store[key] = torch.ones_like(store[key]) if torch.is_tensor(store[key]) else "y"
    assert make().fit(graphs, **keywords).score(LINKS).equal(model.score(LINKS))


PASSED_OVER = {
    "edge_label": (STEPS % 2, 'labels="edge_label"', {"labels": "none"}),
    "y": (STEPS % 2 * 2 - 1, 'labels="y"', {"labels": "y"}),
    "rating": (STEPS % 5, 'values="rating"', {"values": "none"}),
    "time": (STEPS, 'times="time"', {"times": "none"}),
    "edge_type": (STEPS % 3, 'relations="edge_type"', {"relations": "none"}),
}


@pytest.mark.parametrize("name", PASSED_OVER)
def test_what_may_change_the_meaning_is_a_warning_that_names_its_keyword(name):
    column, keyword, settled = PASSED_OVER[name]
    graph = data(**{name: column})
    for call in (TOP(head="none").fit, lambda x: TOPPredictor(x, head="none")):
        with pytest.warns(UserWarning, match=f"has {name}, .*{keyword}") as caught:
            assert f"data.{name}" in accounted(call(graph).notes)[1]
        assert caught[0].filename == __file__
    TOP(head="none").fit(graph, **settled)


def test_labels_of_a_split_and_constants_are_only_noted():
    graph = data(edge_label=STEPS % 2, edge_label_index=LINKS, time=STEPS * 0, e_id=STEPS)
    assert len(accounted(quick().fit(graph).notes)[1]) == 4


def test_a_side_graph_with_times_or_types_gets_the_warning_too():
    for name in ("time", "edge_type"):
        with pytest.warns(UserWarning, match=f"graph '0' has {name}"):
            quick().fit([data(**{name: STEPS}), 9], LINKS % 9)


def test_a_stream_and_its_updates_are_noted():
    events = TemporalData(*LINKS, STEPS, torch.rand(70, 4))
    model = TOP().fit(events[:60])
    assert accounted(model.notes) == ({"data.src", "data.dst", "data.t"}, {"data.msg"})
    newer = model.update(graphs=events).update(graphs=events)
    assert newer.notes == [*model.notes, *(f"later, {note}" for note in model.notes)]


def test_a_batch_is_noted_and_a_sampled_subgraph_pointed_out():
    model = quick().fit(Batch.from_data_list([data(), data()]))
    assert model.sizes == (40, 40) and "batch as graphs that no tuple joins" in model.notes[0]
    with pytest.warns(UserWarning, match="one graph, whose node numbers no other batch shares"):
        quick().fit(data().update({"input_id": torch.arange(3)}))


def test_features_in_other_units_are_pointed_out():
    with pytest.warns(UserWarning, match="Standardise them"):
        quick().fit(data(x=torch.rand(20, 3) * torch.tensor([1, 1000, 1])))


def test_a_named_attribute_is_read_before_the_weights_replace_it():
    graph = data(edge_weight=1 + STEPS % 3 + STEPS / 70)
    named = TOP(head="none").fit(graph, values="edge_weight", edge_weight=None)
    given = TOP(head="none").fit(data(), values=graph.edge_weight)
    assert named.score(LINKS).equal(given.score(LINKS)) and named.score(LINKS).std() > 0


def test_every_column_of_a_frame_is_noted():
    spare = {f"spare {k}": [f"x{n}" for n in range(70)] for k in "abcdefgh"}
    pairs = pd.DataFrame({"user": LINKS[0], "item": LINKS[1], **spare})
    edges = pd.DataFrame({"from": LINKS[0], "to": LINKS[1], **spare})
    traits = (
        pd.DataFrame(np.eye(20)[:, :9] + 0.5)
        .add_prefix("f")
        .assign(id=range(20), name=spare["spare a"][:20])
    )
    notes = "\n".join(quick().fit({"user": edges, "item": traits.set_index("id")}, pairs).notes)
    assert all(f"'{name}'" in notes for name in [*pairs, *edges, *traits])
    assert notes.count("'spare h'") == 2
    with pytest.warns(UserWarning, match="'date' holds times.*pass times=; times='none'"):
        quick().fit({"user": None, "item": None}, pairs.assign(date=range(70)))
    quick().fit({"user": None, "item": None}, pairs.assign(date=range(70)), times="none")


@pytest.fixture(scope="module")
def noise():
    seed_everything(0)
    return Data(edge_index=erdos_renyi_graph(250, 0.04), num_nodes=250)


@pytest.mark.parametrize("form", ["data", "list", "true pairs", "disjoint", "predictor"])
def test_the_order_of_a_splits_pairs_gives_nothing_away(noise, form):
    seed_everything(0)
    apart = 0.5 * (form == "disjoint")
    train, _, test = RandomLinkSplit(0, 0.3, True, disjoint_train_ratio=apart)(noise)
    index, labels = train.edge_label_index, train.edge_label
    if form == "predictor":
        model = TOPPredictor(train, tuples=index, labels=labels, head="none").eval()
    elif form == "true pairs":
        model = TOP(head="none").fit(train, index[:, labels == 1])
    else:
        model = TOP(head="none").fit([train] * 2 if form == "list" else train, index, labels=labels)
    scores = model.score(test.edge_label_index).detach()
    assert roc_auc_score(test.edge_label, scores) == pytest.approx(0.5, abs=0.06)
    torch.testing.assert_close(model.score(test.edge_label_index.flip(0)), scores)


def test_directed_tuples_on_an_undirected_graph_stay_directed(noise):
    assert quick().fit(noise, LINKS).symmetric is None


def test_a_split_of_links_that_are_listed_twice_gets_a_warning(noise):
    once = noise.edge_index[:, noise.edge_index[0] < noise.edge_index[1]]
    for edges, fault in ((noise.edge_index, "come both ways round"), (once.repeat(1, 2), "repeat")):
        train = RandomLinkSplit()(Data(edge_index=edges, num_nodes=250))[0]
        with pytest.warns(UserWarning, match=f"% of the edges {fault}. .* look better than it is"):
            quick().fit(train)
    with warnings.catch_warnings(action="error", category=UserWarning):
        quick().fit(RandomLinkSplit(is_undirected=True)(noise)[0])
        quick().fit(RandomLinkSplit()(Data(edge_index=once, num_nodes=250))[0])
