"""The transforms inside PyG's own data sets, transforms and loaders."""

import copy
import inspect
import warnings

import networkx as nx
import pytest
import scipy.sparse
import torch
import torch_geometric.transforms as T
from torch_geometric.data import Batch, Data, HeteroData, InMemoryDataset
from torch_geometric.loader import DataLoader
from torch_geometric.utils import from_networkx, from_scipy_sparse_matrix, to_dense_adj

from tgp_top import SimilarityGraph, SpectralGraphProduct, TOPLayer
from tgp_top.data.graphs.node_sets import to_node_sets
from tgp_top.datasets import Synthetic

LINK, REVERSE = ("user", "likes", "item"), ("item", "rev_likes", "user")


def path(size):
    steps = torch.arange(size - 1)
    return Data(edge_index=torch.stack([steps, steps + 1]), num_nodes=size)


def spectrum(adjacency):
    scale = adjacency.sum(1).rsqrt().nan_to_num(posinf=0)
    return torch.linalg.eigvalsh(scale[:, None] * adjacency * scale).flip(0)[None]


def assert_same_spectra(got, expected):
    for store, original in zip(got.node_stores, expected.node_stores, strict=True):
        assert store.eigenvectors.equal(original.eigenvectors)
        assert store.eigenvalues.equal(original.eigenvalues)


class Stored(InMemoryDataset):
    def __init__(self, root, items, **transforms):
        self.items = items
        super().__init__(str(root), log=False, **transforms)
        self.load(self.processed_paths[0])

    processed_file_names = "data.pt"

    def process(self):
        transform = self.pre_transform or (lambda item: item)
        self.save([transform(item) for item in self.items], self.processed_paths[0])


@pytest.mark.parametrize("transform", [SpectralGraphProduct(3), SimilarityGraph(2)])
def test_the_input_is_left_alone(transform, hetero):
    graphs = [path(5).update({"x": torch.rand(5, 2)}) for _ in range(2)]
    for data in (graphs, graphs[0], hetero):
        items = data if isinstance(data, list) else [data]
        before = [copy.deepcopy(item.to_dict()) for item in items]
        out = transform(data)
        assert type(out) is type(data)
        torch.testing.assert_close([item.to_dict() for item in items], before)


def test_compose_takes_a_graph_a_list_or_a_heterodata(hetero):
    chain = T.Compose([T.ToUndirected(), SpectralGraphProduct(3), T.NormalizeFeatures()])
    assert chain(path(6)).eigenvectors.shape == (6, 3)
    assert TOPLayer(chain([path(6), path(9)])).sizes == (6, 9)
    assert TOPLayer(chain(hetero)).sizes == (40, 30)
    features = T.Compose([SimilarityGraph(3), SpectralGraphProduct(4)])(Data(x=torch.rand(12, 5)))
    assert features.eigenvalues.shape == (1, 4)
    with pytest.raises(ValueError, match="Compose passes the graphs of a list one at a time"):
        T.Compose([SpectralGraphProduct((3, 4))])([path(6), path(9)])


@pytest.mark.parametrize("role", ["transform", "pre_transform"])
@pytest.mark.parametrize("kind", ["hetero", "two hetero", "graphs"])
def test_in_a_data_set_and_after_a_weights_only_reload(tmp_path, hetero, role, kind):
    items = {"hetero": [hetero], "two hetero": [hetero] * 2, "graphs": [path(6), path(9)]}[kind]
    transform = SpectralGraphProduct(4)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # PyG warns when it falls back to pickle.
        Stored(tmp_path, items, **{role: transform})
        dataset = Stored(tmp_path, None, **{role: transform})
    assert torch.load(dataset.processed_paths[0], weights_only=True)
    for got, item in zip(dataset, items, strict=True):
        assert_same_spectra(got, transform(item))


def test_a_data_set_of_graphs_with_their_own_ranks(tmp_path):
    # Not as a pre_transform: PyG stores the graphs concatenated, which takes one rank for all.
    dataset = Stored(tmp_path, [path(3), path(9)], transform=SpectralGraphProduct(4))
    assert [graph.eigenvalues.shape for graph in dataset] == [(1, 3), (1, 4)]
    assert TOPLayer(dataset).alpha.shape == (3, 4)


CHANGES = {"rank": 3, "energy": 0.5, "node_types": ["user"], "solver": "dense", "tol": 1e-4}
CHANGES |= {"edge_weight": None, "links": [[0], [1]]}


@pytest.mark.parametrize("name", inspect.signature(SpectralGraphProduct).parameters)
def test_any_changed_argument_marks_a_processed_data_set_stale(tmp_path, hetero, name):
    Stored(tmp_path, [hetero], pre_transform=SpectralGraphProduct())
    changed = SpectralGraphProduct(**{name: CHANGES[name]})
    assert "<" not in repr(changed)
    with pytest.warns(UserWarning, match="pre_transform"):
        Stored(tmp_path, None, pre_transform=changed)


def test_a_changed_neighbour_count_marks_it_stale(tmp_path, hetero):
    Stored(tmp_path, [hetero], pre_transform=SimilarityGraph(2))
    with pytest.warns(UserWarning, match="pre_transform"):
        Stored(tmp_path, None, pre_transform=SimilarityGraph(3))


def test_only_edges_within_a_type_form_its_graph(hetero):
    out = SpectralGraphProduct(30)(T.ToUndirected()(hetero))
    for name in hetero.node_types:
        store = hetero[name, "near", name]
        adjacency = to_dense_adj(store.edge_index, edge_attr=store.edge_weight)[0]
        torch.testing.assert_close(out[name].eigenvalues, spectrum(adjacency)[:, :30])
    linked = SpectralGraphProduct(5)(hetero)
    del hetero[LINK]
    assert_same_spectra(SpectralGraphProduct(5)(hetero), linked)


def test_to_moves_everything(hetero):
    for data in (hetero, path(5)):
        moved = SpectralGraphProduct(3)(data).to("meta")
        assert all(s.eigenvectors.is_meta and s.eigenvalues.is_meta for s in moved.node_stores)


@pytest.mark.parametrize("rank", [5, 6])
def test_eigenvalues_are_no_node_or_edge_attribute(rank):
    graph = SpectralGraphProduct(rank)(path(6))  # 6 nodes and 5 edges
    assert graph.is_node_attr("eigenvectors")
    assert not graph.is_node_attr("eigenvalues") and not graph.is_edge_attr("eigenvalues")
    assert graph.subgraph(torch.tensor([0, 1, 2])).eigenvalues.equal(graph.eigenvalues)


@pytest.mark.parametrize("rank", [5, 6])
def test_the_output_survives_pygs_transforms_on_one_graph(rank):
    # Five directed edges and six nodes, then a cycle with as many edges as nodes.
    cycle = Data(edge_index=torch.stack([torch.arange(6), torch.arange(6).roll(1)]), num_nodes=6)
    for graph in SpectralGraphProduct(rank)([path(6), cycle]):
        assert_same_spectra(T.ToUndirected()(graph), graph)
        for part in T.RandomLinkSplit(0.2, 0.2)(graph):
            assert_same_spectra(part, graph)


def test_the_output_survives_random_link_split_with_no_leak(hetero):
    data = T.ToUndirected()(SpectralGraphProduct(5)(hetero))
    train, val, test = T.RandomLinkSplit(edge_types=LINK, rev_edge_types=REVERSE)(data)
    for part in (train, val, test):
        assert_same_spectra(part, data)
    # Decomposing after the split gives the same, so the spectra know nothing of the links.
    for name, store in SpectralGraphProduct(5)(train).node_items():
        torch.testing.assert_close(store.eigenvalues, data[name].eigenvalues)
    held_out = test[LINK].edge_label_index[:, test[LINK].edge_label == 1]
    seen = torch.cat([train[LINK].edge_index, train[REVERSE].edge_index.flip(0)], 1)
    assert not set(map(tuple, held_out.t().tolist())) & set(map(tuple, seen.t().tolist()))


def test_batches_keep_the_spectra_and_the_tuples(triples):
    graphs = SpectralGraphProduct(3)([path(6), path(9)])
    batch = next(iter(DataLoader(graphs, batch_size=2)))
    assert (batch.eigenvectors.shape, batch.eigenvalues.shape) == ((15, 3), (2, 3))
    for got, graph in zip(batch.to_data_list(), graphs, strict=True):
        assert_same_spectra(got, graph)

    batch = next(iter(DataLoader([triples] * 2, batch_size=2)))
    assert batch["a"].num_nodes == 40
    assert_same_spectra(batch[1], triples)
    assert batch[1].tuples.equal(triples.tuples)
    alone = next(iter(DataLoader([triples])))
    assert TOPLayer(alone)(alone.tuples).shape == (150,)


def test_an_isolated_last_node_is_counted():
    data = HeteroData()
    data["a"].similarity = torch.block_diag(torch.ones(3, 3), torch.ones(1, 1))
    out = SpectralGraphProduct(2)(SimilarityGraph(1)(data))
    assert out["a"].num_nodes == len(out["a"].eigenvectors) == 4


def test_a_data_sets_ids_do_not_break_subgraph():
    data = SpectralGraphProduct(3)(Synthetic((10, 8), 20)[0])
    part = data.subgraph({"a": torch.arange(4)})
    assert part["a"].eigenvectors.equal(data["a"].eigenvectors[:4])
    assert part["a"].eigenvalues.equal(data["a"].eigenvalues)
    assert part.tuples.equal(data.tuples[:, data.tuples[0] < 4])


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_every_way_of_giving_weights_gives_one_spectrum():
    dense = torch.rand(7, 7).triu(1)
    expected, dense = spectrum(dense + dense.t()), dense + dense.t()
    edge_index = dense.nonzero().t()
    weight = dense[tuple(edge_index)]
    upper = edge_index[0] < edge_index[1]
    both = Data(edge_index=edge_index, edge_weight=weight, num_nodes=7)
    for graph in [
        both,
        T.ToUndirected()(both),
        T.ToSparseTensor(layout=torch.sparse_coo)(both),
        Data(edge_index=edge_index[:, upper], edge_weight=weight[upper], num_nodes=7),
        Data(edge_index=edge_index, edge_attr=weight[:, None], num_nodes=7),
        from_networkx(nx.from_numpy_array(dense.numpy())),
    ]:
        torch.testing.assert_close(SpectralGraphProduct(7)(graph).eigenvalues, expected)
    with pytest.raises(ValueError, match="edge_attr has 2 columns"):
        SpectralGraphProduct(2)(
            Data(edge_index=edge_index, edge_attr=torch.ones(42, 2), num_nodes=7)
        )


def test_scipys_duplicates_and_zeros_are_coalesced():
    row, col = [0, 0, 1, 1, 2, 2, 3], [1, 1, 0, 2, 1, 3, 2]
    matrix = scipy.sparse.coo_matrix(([1.0, 2.0, 3.0, 1.0, 1.0, 0.0, 0.0], (row, col)), (5, 5))
    edge_index, weight = from_scipy_sparse_matrix(matrix)
    out = SpectralGraphProduct(5)(Data(edge_index=edge_index, edge_weight=weight, num_nodes=5))
    torch.testing.assert_close(out.eigenvalues, spectrum(torch.from_numpy(matrix.toarray())))


def test_neighbour_graphs_need_no_compiled_extension(monkeypatch):
    def missing(*args, **kwargs):
        raise ImportError("this needs pyg-lib")

    for name in ("knn", "knn_graph"):
        monkeypatch.setattr(f"torch_geometric.nn.{name}", missing)
    x = torch.tensor([[1.0, 0.0], [1.0, 0.1], [0.0, 1.0], [0.1, 1.0]])
    assert SimilarityGraph(1)(Data(x=x)).edge_index.tolist() == [[0, 1, 2, 3], [1, 0, 3, 2]]


def weighted(name, shape=(-1,)):
    edge_index = torch.tensor([[3, 0, 1, 2, 0, 4], [4, 1, 2, 3, 2, 0]])
    return Data(edge_index=edge_index, num_nodes=5, **{name: torch.arange(1.0, 7).view(shape)})


def eigenvalues(graph, **options):
    return SpectralGraphProduct(5, **options)(graph).eigenvalues


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "layout", [None, torch.sparse_coo]
)  # None is torch_sparse's, if it is here.
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize("name", ["edge_weight", "weight", "edge_attr"])
def test_to_sparse_tensor_keeps_the_graph(name, shape, layout):
    graph = weighted(name, shape)
    for attr in ("edge_weight", name):
        moved = T.ToSparseTensor(attr, layout=layout)(graph)
        torch.testing.assert_close(eigenvalues(moved), eigenvalues(graph))


@pytest.mark.filterwarnings("ignore:Sparse")
def test_weights_that_no_longer_fit_a_sparse_matrix_get_a_warning():
    graph = Data(edge_index=torch.tensor([[0, 0, 1], [1, 1, 2]]), weight=torch.rand(3), num_nodes=3)
    with pytest.warns(UserWarning, match="weight does not hold one number for each entry"):
        eigenvalues(T.ToSparseTensor(layout=torch.sparse_csr)(graph))


class SparseTensorStandIn:
    """The two methods of torch_sparse's class that are used."""

    def __init__(self, row, col, value, sparse_sizes):
        self.coo, self.sparse_sizes = lambda: (row, col, value), lambda: sparse_sizes


@pytest.mark.parametrize("real", [True, False])
def test_torch_sparses_matrix_is_a_graph(real):
    build = pytest.importorskip("torch_sparse").SparseTensor if real else SparseTensorStandIn
    graph = weighted("edge_weight")
    for value in (graph.edge_weight, None):
        matrix = build(
            row=graph.edge_index[0], col=graph.edge_index[1], value=value, sparse_sizes=(5, 5)
        )
        expected = eigenvalues(graph, edge_weight=None if value is None else "auto")
        torch.testing.assert_close(eigenvalues(Data(adj_t=matrix, num_nodes=5)), expected)
        torch.testing.assert_close(spectrum(to_node_sets([matrix])[0].graphs[0].dense()), expected)


@pytest.mark.filterwarnings("error")
def test_a_keyword_names_or_ignores_the_weights():
    graph = weighted("strength").update({"pos": torch.rand(5, 2)})
    far, plain = T.Distance()(graph), eigenvalues(graph)
    torch.testing.assert_close(eigenvalues(far), plain)
    named = SpectralGraphProduct(5, edge_weight="edge_attr")(far)
    assert not named.eigenvalues.allclose(plain, atol=1e-3)
    for name, expected in ((None, plain), ("strength", eigenvalues(weighted("edge_weight")))):
        out = SpectralGraphProduct(5, edge_weight=name)(far)
        torch.testing.assert_close(out.eigenvalues, expected)
        assert "edge_weight" not in out and TOPLayer(out).sizes == (5,)  # and it is not stale
    with pytest.raises(ValueError, match="no edges have an attribute of that name"):
        eigenvalues(far, edge_weight="typo")
    released = "rank=5, energy=None, node_types=None, solver='auto', tol=0.001"
    assert repr(SpectralGraphProduct(5)) == f"SpectralGraphProduct({released})"


def test_a_reverse_edge_type_is_the_same_graph(hetero):
    hetero["user", "knows", "user"].edge_index = path(40).edge_index
    doubled = T.ToUndirected(merge=False)(hetero)
    del doubled["user", "rev_knows", "user"]
    assert_same_spectra(SpectralGraphProduct(5)(doubled), SpectralGraphProduct(5)(hetero))
    hetero["item"].similarity = torch.rand(30, 30)
    doubled = T.ToUndirected(merge=False)(SimilarityGraph(2)(hetero))
    assert [len(nodes.parts) for nodes in to_node_sets(doubled)] == [3, 2]


@pytest.mark.parametrize("kind", ["x", "similarity", "hetero"])
def test_neighbours_stay_within_each_graph_of_a_batch(kind):
    graphs, transform = [], SimilarityGraph(2)
    for size in (6, 6 if kind == "similarity" else 9):
        graph = path(size).update(
            {"similarity" if kind == "similarity" else "x": torch.rand(size, 6)}
        )
        graph.edge_attr, graph.time = torch.rand(size - 1, 3), torch.arange(size - 1)
        graphs.append(
            graph.to_heterogeneous(None, None, ["a"], [("a", "knn", "a")])
            if kind == "hetero"
            else graph
        )
    batch = Batch.from_data_list(graphs)
    out, expected = transform(batch), transform(graphs)
    pairs = [(out, Batch.from_data_list(expected)), *zip(out.to_data_list(), expected, strict=True)]
    for got, wanted in pairs:
        [edges], [same] = got.edge_stores, wanted.edge_stores
        assert edges.edge_index.equal(same.edge_index) and edges.edge_weight.equal(same.edge_weight)
        assert "edge_attr" not in edges and "time" not in edges
    assert batch[1].edge_stores[0].edge_index.equal(graphs[1].edge_stores[0].edge_index)
