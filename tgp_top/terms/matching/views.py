"""Ways to describe the nodes of two graphs in one space, so that a dot product compares them.

Most rest on the *anchors*, which are the pairs taken to match so far. That of the neighbours is the
paper's product of kernels: the anchors, spread one step along each graph.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array, diags_array, issparse

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import NodeSet, as_array, largest_products, unit_rows
from tgp_top.terms.learned_features import Basis, Projection, bilinear

# An anchor of degree ``d``, or a step through such a node, counts ``d`` to the minus this.
_DISCOUNT = 0.25
# A relation stands for so many of the other graph's, and the neighbours' relations for so many.
_COUNTERPARTS = 3
_NEIGHBORS_RELATIONS = 24
_SIMILAR_NODES = 10

#: A row for each node of the first graph, and one for each of the second. Sparse, or else dense.
View: TypeAlias = Sequence[Any]


class Anchors(NamedTuple):
    """Pairs of nodes, each with the chance that it is a match."""

    pairs: ndarray  # [2, m]
    chances: ndarray


def _matrix(values: Any, row: ndarray, col: ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.broadcast_to(np.float32(values), len(row)), (row, col)), shape)


def strongest(left: csr_array, right: csr_array, count: int) -> csr_array:
    return largest_products(left, csr_array(right), count, is_square=False, drops_ties=False)


class Network:
    """One of the two graphs. Weights are not read, and similarities only where it has no edges.

    Attributes:
        edges: ``[3, E]``: each edge from both of its ends, with its relation and its direction as
            one *kind*. Where no relations are given, each graph of the node type is one.
    """

    def __init__(self, nodes: NodeSet) -> None:
        self.size = size = nodes.num_nodes
        graphs = [x for k, x in enumerate(nodes.graphs) if k not in nodes.from_features]
        graphs = graphs or nodes.all_graphs(_SIMILAR_NODES)
        parts = [np.insert(on_host(x.edge_index), 1, k, 0) for k, x in enumerate(graphs)]
        edges = np.concatenate([np.empty((3, 0), np.int64), *parts], 1)
        edges = edges[:, edges[0] != edges[2]]
        self.graph = _matrix(1, edges[0], edges[2], (size, size)).sign()
        self.degree = np.diff(self.graph.indptr)
        self.step = csr_array(self.graph * (self.degree + 1).astype(np.float32) ** -_DISCOUNT)
        if nodes.clues.triples is not None:
            head, relation, tail = on_host(nodes.clues.triples)
            kind = 2 * np.unique(relation, return_inverse=True)[1]
            edges = np.stack([np.r_[head, tail], np.r_[kind, kind + 1], np.r_[tail, head]])
            edges = edges[:, edges[0] != edges[2]]
        self.edges = edges
        kinds = edges[1].max(initial=0) + 1
        self.kinds = _matrix(1, edges[0], edges[1], (size, kinds))
        #: For each edge, how many of its kind lead to its end.
        self.crowd = _matrix(1, edges[2], edges[1], (size, kinds))[edges[2], edges[1]]


def _numbered(keys: Sequence[ndarray]) -> tuple[list[ndarray], int]:
    """Some keys of both graphs, in one numbering from zero; and how many there are."""
    distinct, numbers = np.unique(np.concatenate(keys), return_inverse=True)
    return np.split(numbers, [len(keys[0])]), max(1, len(distinct))


def _counterparts(networks: Sequence[Network], places: Sequence[ndarray]) -> csr_array:
    """For each kind of edge of the first graph, those of the second that join the same anchors."""
    inner = [
        x.edges[:, (own[x.edges[::2]] >= 0).all(0)] for x, own in zip(networks, places, strict=True)
    ]
    span = places[0].max() + 1
    keys = [own[edges[0]] * span + own[edges[2]] for edges, own in zip(inner, places, strict=True)]
    numbers, width = _numbered(keys)
    first, second = (
        _matrix(1, edges[1], own, (x.kinds.shape[1], width))
        for x, edges, own in zip(networks, inner, numbers, strict=True)
    )
    first, second = (csr_array(x * (x.sum(1)[:, None] + 2) ** -0.5) for x in (first, second))
    return strongest(first, second.T, _COUNTERPARTS).sqrt()


def _by_relations(networks: Sequence[Network], anchors: Anchors) -> Iterator[View]:
    """By matched neighbours with their kinds of edge, by a node's kinds, and by its neighbours'."""
    places = [np.full(x.size, -1) for x in networks]
    for own, nodes in zip(places, anchors.pairs, strict=True):
        own[nodes] = np.arange(len(nodes))
    kinds = networks[1].kinds
    maps = _counterparts(networks, places), diags_array(np.ones(kinds.shape[1], np.float32)).tocsr()
    entries = []
    for network, own, counterparts in zip(networks, places, maps, strict=True):
        kept = (own[network.edges[2]] >= 0).nonzero()[0]
        found = counterparts[network.edges[1, kept]].tocoo()
        edge = kept[found.row]
        anchor = own[network.edges[2, edge]]
        value = (
            found.data * np.sqrt(anchors.chances[anchor]) * (network.crowd[edge] + 1) ** -_DISCOUNT
        )
        entries.append((value, network.edges[0, edge], anchor * kinds.shape[1] + found.col))
    numbers, width = _numbered([keys for *_, keys in entries])
    yield [
        _matrix(value, node, own, (x.size, width))
        for x, (value, node, _), own in zip(networks, entries, numbers, strict=True)
    ]
    rarity = np.sqrt(np.log1p(kinds.shape[0] / (1 + (kinds > 0).sum(0))), dtype=np.float32)
    profiles = [
        csr_array(x.kinds.log1p() @ own * rarity) for x, own in zip(networks, maps, strict=True)
    ]
    yield profiles
    yield [
        strongest(x.step, unit_rows(own), _NEIGHBORS_RELATIONS)
        for x, own in zip(networks, profiles, strict=True)
    ]


def structural_views(networks: Sequence[Network], anchors: Anchors) -> list[View]:
    """By matched neighbours, by the matched nodes two steps away, and then by any relations."""
    count = len(anchors.chances)
    degrees = [x.degree[nodes] + 1.0 for x, nodes in zip(networks, anchors.pairs, strict=True)]
    weights = np.sqrt(anchors.chances * (degrees[0] * degrees[1]) ** -_DISCOUNT)
    near = []
    far = []
    for network, nodes in zip(networks, anchors.pairs, strict=True):
        own = _matrix(weights, nodes, np.arange(count), (network.size, count))
        near.append(network.graph @ own)
        most = thresholds.MATCH_SURROUNDINGS
        sent = strongest(unit_rows(near[-1]), diags_array(np.ones(count)), most)
        found = strongest(network.step, sent, most)
        # An anchor must not speak for itself.
        place = np.full(network.size, -1)
        place[nodes] = np.arange(count)
        found.data[found.indices == place.repeat(np.diff(found.indptr))] = 0
        far.append(found)
    has_relations = all(x.kinds.shape[1] > 1 for x in networks)
    return [near, far, *(_by_relations(networks, anchors) if has_relations else ())]


def names_view(sides: Sequence[NodeSet]) -> View | None:
    """The TF-IDF of the runs of three characters, which a slip in a name mostly leaves."""
    if not all(any(nodes.clues.texts) for nodes in sides):
        return None
    from sklearn.feature_extraction.text import TfidfVectorizer

    texts = [[*x.clues.texts, *[""] * x.num_nodes][: x.num_nodes] for x in sides]
    how = {"strip_accents": "unicode", "ngram_range": (3, 3), "sublinear_tf": True}
    rows = TfidfVectorizer(analyzer="char_wb", dtype=np.float32, **how).fit_transform(
        texts[0] + texts[1]
    )
    return csr_array(rows[: len(texts[0])]), csr_array(rows[len(texts[0]) :])


def feature_views(sides: Sequence[NodeSet], pairs: ndarray) -> list[View]:
    """By features that have the same columns, and by those that go together in some pairs."""
    found: list[View] = []
    for tables in zip(sides[0].features, sides[1].features, strict=False):
        if tables[0].shape[1] == tables[1].shape[1]:
            arrays = [*map(as_array, tables)]
            found.append([*map(csr_array, arrays)] if any(map(issparse, arrays)) else arrays)
    if all(nodes.features for nodes in sides):
        maps = bilinear([*map(Basis.of, sides)], pairs, np.ones(pairs.shape[1]))
        first, second = map(Projection.of, maps, sides)
        # Both sides take an equal part of each singular value.
        scale = np.sqrt(np.linalg.norm(first, axis=0) / np.linalg.norm(second, axis=0))
        found += [(first / scale, second * scale)] * bool(first.size)
    return found
