"""``fit`` on PyG's objects as they come."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch_geometric.transforms as T
from sklearn.metrics import roc_auc_score
from torch_geometric import EdgeIndex, seed_everything
from torch_geometric.data import Data, HeteroData
from torch_geometric.datasets import DBLP, MovieLens100K
from torch_geometric.utils import from_networkx

from tgp_top import TOP
from tgp_top.data.graphs import side_information
from tgp_top.data.graphs.relation import Relation, relation_of
from tgp_top.datasets import Synthetic

LINK, REVERSE = ("user", "likes", "item"), ("item", "rev_likes", "user")
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:Sparse", "ignore:The given NumPy"
)


def read(data, edge_type=None, tuples=None, edge_weight="auto", **columns):
    return relation_of(Relation(data, tuples, None, None, columns), edge_type, edge_weight)


def parts(relation):
    return {name: (len(n.graphs), len(n.similarities)) for name, n in relation.graphs.items()}


def quick():
    return TOP(route="filter", reach=0.7, neighbors=6)


def auc(model, store):
    return roc_auc_score(store.edge_label, model.score(store.edge_label_index))


def test_a_data_is_its_links_and_its_features(citations):
    train, _, test = citations
    model = TOP(head="none").fit(train)
    explicit = TOP(head="none", symmetric=(0, 1)).fit(
        {"node": Data(x=train.x)}, train.edge_index, node_types=["node"] * 2
    )
    assert model.symmetric == (0, 1) and model.sizes == (60, 60)
    torch.testing.assert_close(
        model.score(test.edge_label_index), explicit.score(test.edge_label_index), atol=1e-2, rtol=0
    )
    assert auc(model, test) > 0.8
    one_way = Data(edge_index=train.edge_label_index[:, train.edge_label == 1], num_nodes=60)
    assert read(one_way).symmetric is None


@pytest.mark.parametrize("part", [0, 1, 2])
def test_no_part_of_a_split_shows_its_labelled_links(part):
    seed_everything(0)
    data = from_networkx(nx.gnm_random_graph(300, 1500, seed=0))
    data = T.RandomLinkSplit(0.2, 0.2, is_undirected=True, disjoint_train_ratio=0.3)(data)[part]
    model = TOP(route="filter", reach=0.7).fit(data)
    assert model.known.equal(data.edge_index.unique(dim=1))
    assert auc(model, data) == pytest.approx(0.5, abs=0.07)


def test_a_data_with_tuples_keeps_none_of_its_other_links():
    data = from_networkx(nx.gnm_random_graph(60, 300, seed=0))
    train, _, _ = T.RandomLinkSplit(0, 0.3, is_undirected=True)(data)
    with pytest.warns(UserWarning, match="may be held-out links"):
        model = TOP(head="none").fit(data, train.edge_index)
    assert model.score(data.edge_index).equal(TOP(head="none").fit(train).score(data.edge_index))


@pytest.mark.parametrize("layout", [None, torch.sparse_coo])
def test_every_layout_gives_the_same_links_and_weights(hetero, layout):
    hetero[LINK].edge_index = links = hetero[LINK].edge_index.unique(dim=1)
    hetero[LINK].weight = 1.0 + links[0] * 30 + links[1]
    found = read(T.ToSparseTensor(layout=layout)(hetero), LINK)
    assert found.tuples.unique(dim=1).equal(links)
    assert found.columns["weights"].equal(1.0 + found.tuples[0] * 30 + found.tuples[1])
    hetero[LINK].edge_index = EdgeIndex(links.contiguous(), sparse_size=(40, 30))
    assert quick().fit(hetero).known.equal(links)


def test_a_column_may_name_an_edge_attribute(hetero):
    hetero[LINK].edge_attr = stars = torch.randn(240)
    assert read(hetero, values="edge_attr").columns == {"values": stars}
    assert read(hetero, edge_weight=None).columns["weights"].eq(1).all()
    with pytest.raises(ValueError, match=r"weighted by edge_attr \(edge_weight=None.*negative"):
        read(hetero)
    with pytest.raises(ValueError, match=r"values='stars', but the edges have only \['edge_attr'"):
        read(hetero, values="stars")
    with pytest.raises(ValueError, match="belongs to edge_label_index, which a fit never reads"):
        read(T.RandomLinkSplit(edge_types=LINK)(hetero)[0], labels="edge_label")
    hetero[LINK].edge_attr = torch.randn(240, 3)
    assert read(hetero).columns["weights"] is None


def test_links_whose_two_directions_have_different_values_are_not_symmetric():
    data = Data(edge_index=torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), num_nodes=3)
    assert read(data, values=[1, 1, 2, 2]).symmetric == (0, 1)
    assert read(data, values=[1, 1, 2, 3]).symmetric is None


@pytest.mark.parametrize("name", [LINK, list(LINK), "likes", ("user", "item"), None])
def test_the_edge_type_settles_the_order_of_the_modes(hetero, name):
    turned = HeteroData()
    turned["item"].num_nodes, turned["user"].num_nodes = 30, 40
    found = read(T.ToUndirected()(turned.update(hetero)), name)
    assert turned.node_types == ["item", "user"] and found.node_types == ("user", "item")
    assert found.tuples.equal(hetero[LINK].edge_index)
    assert parts(found) == {"user": (1, 1), "item": (1, 1)}  # `x` beside the edges


@pytest.mark.parametrize("reverse", [None, "rev_likes", "liked_by"])
def test_swapped_modes_get_a_warning(reverse):
    data, links = HeteroData(), Synthetic((30, 30), 100)[0].tuples
    data["item"].num_nodes = data["user"].num_nodes = 30
    data[LINK].edge_index = links
    if reverse:
        data["item", reverse, "user"].edge_index = links.flip(0)
    with pytest.warns(UserWarning, match="'item' then 'user'.*run the other way"):
        quick().fit(data, links[:, :70])
    read(data, tuples=links.flip(0))
    assert read(data, LINK, links[:, :70]).node_types == ("user", "item")


@pytest.mark.parametrize("name", [REVERSE, ("item", "to", "user"), ("user", "copy", "item")])
def test_a_reverse_that_kept_the_held_out_links_is_left_out(hetero, name):
    links = hetero[LINK].edge_index
    hetero[name].edge_index = links if name[0] == "user" else links.flip(0)
    train = T.RandomLinkSplit(0, 0.25, edge_types=LINK)(hetero)[0]
    with pytest.warns(UserWarning, match="with 60 more edges.*rev_edge_types"):
        assert parts(read(train, LINK)) == {"user": (1, 1), "item": (1, 1)}


def test_the_reverse_of_a_relation_within_one_type_is_left_out(hetero):
    found = read(T.ToUndirected(merge=False)(hetero), ("user", "near", "user"))
    assert parts(found) == {"user": (0, 2)}  # `x`, and the items that they like


@pytest.mark.parametrize("dense", [4096, 0], ids=["cosine", "rings"])
def test_other_edge_types_tell_about_nodes_that_have_no_link(dense, monkeypatch):
    monkeypatch.setattr("tgp_top._thresholds.DENSE_SIMILARITY_NODES", dense)
    data, genre = HeteroData(), torch.arange(80) % 4
    data["user"].num_nodes, data["item"].num_nodes, data["genre"].num_nodes = 20, 80, 4
    liked = torch.arange(20)[:, None] % 4 == genre
    data[LINK].edge_index = (liked & (torch.rand(20, 80) < 0.5))[:, :60].nonzero().t()
    data["genre", "of", "item"].edge_index = torch.stack([genre, torch.arange(80)])
    data["item", "in", "genre"].edge_index = torch.stack([torch.arange(80), genre])
    assert sum(parts(read(data, LINK))["item"]) == 1
    scores = quick().fit(data, edge_type=LINK).score_all(torch.arange(20).expand(2, -1), 1)
    assert roc_auc_score(liked[:, 60:].flatten(), scores[:, 60:].flatten()) > 0.95


def test_shared_neighbours_are_the_cosine_of_tf_idf(monkeypatch):
    monkeypatch.setattr(side_information, "_BLOCK_CELLS", 20)
    table = torch.rand(9, 6) * (torch.rand(9, 6) < 0.5)
    weighted = table.numpy() * np.log1p(9 / (table > 0).sum(0).numpy())
    unit = weighted / np.linalg.norm(weighted, axis=1, keepdims=True).clip(1e-9)
    got = side_information.shared_neighbors(table.nonzero().t(), table[table > 0], 9)
    np.testing.assert_allclose(got, unit @ unit.T, atol=1e-6)


@pytest.mark.parametrize("x", [torch.eye(9), torch.ones(9, 2), torch.arange(9), torch.empty(9, 0)])
def test_features_that_tell_nothing_are_left_out(x):
    data = from_networkx(nx.path_graph(9)).update({"x": x})
    assert parts(read(data)) == {"node": (0, 0)}


def test_pygs_movielens_fits_as_it_comes(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    for name in MovieLens100K.raw_file_names.fget(None):
        (raw / name).touch()
    genres = ("|".join(str(int(k == i % 3)) for k in range(19)) for i in range(30))
    (raw / "u.item").write_text("".join(f"{i + 1}|t|d||u|{g}\n" for i, g in enumerate(genres)))
    users = (f"{i + 1}|{20 + i}|{'MF'[i % 2]}|job{i % 3}|1\n" for i in range(40))
    (raw / "u.user").write_text("".join(users))
    links = Synthetic((40, 30), 300)[0].tuples.t().tolist()
    rows = [f"{u + 1}\t{m + 1}\t{1 + 2 * (m % 3)}\t0\n" for u, m in links]
    (raw / "u1.base").write_text("".join(rows[:240]))
    (raw / "u1.test").write_text("".join(rows[240:]))
    data, rates = MovieLens100K(str(tmp_path))[0], ("user", "rates", "movie")
    assert parts(read(data, rates)) == {"user": (0, 1), "movie": (0, 1)}
    model = TOP(head="none").fit(data, edge_type=rates, values="rating")
    assert model.node_types == ("user", "movie") and model.known.size(1) == 240
    assert (model.score(data[rates].edge_label_index) - data[rates].edge_label).abs().mean() < 0.5


def test_pygs_dblp_fits_as_it_comes(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    sizes, rng = (20, 30, 8, 3), np.random.default_rng(0)
    for number in (0, 1):
        sp.save_npz(raw / f"features_{number}.npz", sp.csr_matrix(rng.random((sizes[number], 5))))
    np.save(raw / "features_2.npy", rng.random((8, 4)))
    np.save(raw / "node_types.npy", kinds := np.repeat(np.arange(4), sizes))
    np.save(raw / "labels.npy", np.zeros(20, int))
    np.savez(raw / "train_val_test_idx.npz", train_idx=[0], val_idx=[1], test_idx=[2])
    links = (rng.random((61, 61)) < 0.2) & (kinds[:, None] == 1) & (kinds != 1)
    sp.save_npz(raw / "adjM.npz", sp.csr_matrix(links | links.T, dtype=float))
    data, wrote = DBLP(str(tmp_path))[0], ("author", "to", "paper")
    assert parts(read(data, wrote)) == {"author": (0, 1), "paper": (0, 3)}  # x, terms and venues
    assert quick().fit(data, edge_type=wrote).sizes == (20, 30)
    with pytest.raises(ValueError, match=r"not clear which edges are meant: pass one of \[\('auth"):
        TOP().fit(data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: TOP().fit(d, edge_type=("user", "hates", "item")), "no edges of type"),
        (lambda d: TOP().fit(d, edge_type=LINK, node_types=["item", "user"]), "the two ends"),
        (lambda d: TOP().fit(d.to_homogeneous(), edge_type=LINK), "needs a HeteroData"),
        (lambda d: TOP().fit(Data(x=d["user"].x)), "known tuples are missing"),
        (lambda d: TOP().fit(Synthetic()[0]), "known tuples are missing"),
        (lambda d: TOP().fit(Data(edge_index=d[LINK].edge_index, num_nodes=9)), "out of range"),
    ],
)
def test_bad_input_is_named(hetero, call, message):
    with pytest.raises(ValueError, match=message):
        call(hetero)


def test_fit_takes_the_keyword_for_weights(hetero):
    plain, index = quick().fit(hetero, edge_weight=None), hetero[LINK].edge_index
    for store in hetero.edge_stores:
        store.edge_weight = torch.rand(store.num_edges)
    assert quick().fit(hetero, edge_weight=None).score(index).equal(plain.score(index))
    assert not quick().fit(hetero).score(index).allclose(plain.score(index))
