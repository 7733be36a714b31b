import copy
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.data.storage import BaseStorage
from torch_geometric.transforms import BaseTransform

from tgp_top._calls import own_state
from tgp_top._memory import require_memory
from tgp_top.data import (
    KNN_RELATION,
    PAPER_NEIGHBORS,
    WEIGHT_NAMES,
    Adjacency,
    check_neighbors,
    cosines,
    fading_graph,
    feature_graph,
    graph_label,
    is_dense,
    similarity_graph,
    to_similarity,
    to_unit_features,
)
from tgp_top.typing import Graph, Spectra

_BATCH_BOOKS = ("_slice_dict", "_inc_dict")


def _is_collated(data: Data | HeteroData) -> bool:
    return isinstance(data, Batch) and hasattr(data, "_num_graphs")


class SimilarityGraph(BaseTransform):
    """Builds a weighted nearest-neighbour graph from a similarity matrix or from features.

    Two nodes are joined where either is among the other's ``k`` most similar, with their
    similarity as the weight. Of tied nodes the first ones win, and a similarity of zero is
    never an edge.

    A ``Data`` gets new ``edge_index`` and ``edge_weight`` from its ``similarity`` ``[n, n]``,
    or else from the cosine of its ``x``. In a ``HeteroData``, each node type that has either
    gets the edge type ``(type, "knn", type)``. A bare square matrix becomes a ``Data``, and a
    list gives a list. No edge joins two graphs of a batch, and the attributes of the edges that
    are replaced are dropped.

    Args:
        k: The number of neighbours or, below 1, their share of the nodes.
        fade: Whether weights also fade down each node's list, so that its nearest count most. Tied
            nodes then share their places. It holds all the cosines of ``x`` at once.

    Example:
        >>> import torch
        >>> SimilarityGraph(k=1)(torch.tensor([[1.0, 0.5], [0.5, 1.0]])).edge_index.tolist()
        [[0, 1], [1, 0]]
    """

    fade = False  # for a transform that was pickled without it

    def __init__(self, k: float = PAPER_NEIGHBORS, *, fade: bool = False) -> None:
        self.k = check_neighbors(k)
        self.fade = fade

    @own_state(torch.float64)
    def forward(self, data: Graph | Sequence[Graph] | HeteroData) -> Spectra:
        if isinstance(data, list | tuple):
            return [self._one(item, graph_label(mode)) for mode, item in enumerate(data)]
        return self._one(data, "the graph")

    def _one(self, data: Graph | HeteroData, label: str) -> Data | HeteroData:
        if is_dense(data):
            graph = self._graph({"similarity": data}, label)
            size = graph.num_nodes
            return Data(edge_index=graph.edge_index, edge_weight=graph.weight, num_nodes=size)
        if not isinstance(data, Data | HeteroData):
            raise TypeError(f"{label} must be a Data, a HeteroData or a dense square matrix")
        data = copy.copy(data)
        for name in _BATCH_BOOKS if _is_collated(data) else ():  # The original shares them.
            setattr(data, name, copy.deepcopy(getattr(data, name)))
        if isinstance(data, Data):
            self._replace_edges(data, data.stores[0], data.stores[0], label)
            return data
        for name, store in data.node_items():
            if "similarity" in store or "x" in store:
                reverse = (name, f"rev_{KNN_RELATION}", name)
                if reverse in data.edge_types:
                    del data[reverse]
                self._replace_edges(data, store, data[name, KNN_RELATION, name], f"graph {name!r}")
        return data

    def _replace_edges(
        self, data: Data | HeteroData, nodes: BaseStorage, edges: BaseStorage, label: str
    ) -> None:
        index, weight, counts = self._edges(nodes, label)
        old = {
            *WEIGHT_NAMES,
            "adj",
            "adj_t",
            *(edges.edge_attrs() if "edge_index" in edges else ()),
        }
        old -= {"edge_label_index", "edge_label"} if "edge_label_index" in edges else set()
        old -= {"x", "similarity", "batch", "ptr"}
        for key in old:
            del edges[key]
        edges.edge_index = index
        edges.edge_weight = weight
        if not isinstance(data, Batch):
            nodes.num_nodes = len(nodes["similarity" if "similarity" in nodes else "x"])
        elif _is_collated(data) and "ptr" in nodes:
            # By these, `to_data_list` takes the batch apart.
            books = [getattr(data, name) for name in _BATCH_BOOKS]
            slices, shifts = (b.setdefault(edges._key, {}) if edges._key else b for b in books)
            for key in old:
                slices.pop(key, None)
            ends = torch.tensor([0, *counts], device="cpu").cumsum(0)
            slices.update(edge_index=ends, edge_weight=ends)
            shifts.update(edge_index=nodes.ptr[:-1].cpu(), edge_weight=ends[1:] * 0)

    def _edges(self, store: BaseStorage, label: str) -> tuple[Tensor, Tensor, list[int]]:
        """The edges within each graph of a batch, their weights, and each graph's count."""
        key = next((key for key in ("similarity", "x") if key in store), None)
        if key is None or store.get("batch") is None:
            graph = self._graph(store, label)
            return graph.edge_index, graph.weight, [len(graph.col)]
        batch = store.batch
        values = store[key]
        parts = []
        sizes = store.ptr.diff() if "ptr" in store else torch.bincount(batch)
        for nodes in batch.argsort(stable=True).split(sizes.tolist()):
            rows = values.index_select(0, nodes)
            if key == "similarity" and values.size(1) == len(batch):
                rows = rows[:, nodes]
            if len(nodes) == 0:
                parts.append((nodes.view(2, 0), values.new_empty(0)))
            else:
                graph = self._graph({key: rows}, label)
                parts.append((nodes[graph.edge_index], graph.weight))
        indices, weights = zip(*parts, strict=True)
        return torch.cat(indices, 1), torch.cat(weights), [len(w) for w in weights]

    def _graph(self, store: Mapping, label: str) -> Adjacency:
        if "similarity" in store:
            build = fading_graph if self.fade else similarity_graph
            return build(to_similarity(store["similarity"], label), self.k)
        if "x" in store:
            unit = to_unit_features(store["x"], label)
            device = torch.device(getattr(store["x"], "device", "cpu"))
            if not self.fade:
                return feature_graph(unit, self.k).to(device)
            require_memory(4 * unit.shape[0] ** 2, device, f"fading {label}", "Use fade=False.")
            return fading_graph(cosines(unit).to(device), self.k)
        raise ValueError(f"{label} has neither a similarity matrix nor features x")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(k={self.k}{', fade=True' if self.fade else ''})"
