"""The paper's recipe for author, paper and venue graphs, in sparse operations."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch_geometric.data import HeteroData

from tgp_top.data import Adjacency, neighbor_count, prune
from tgp_top.datasets.aminer import PaperRecord

_NEIGHBORS = 0.005
# The paper does not state its filter on authors; this one gives graphs of about its size.
_MIN_PAPERS = 2


def _incidence(
    bags: Sequence[Iterable[str]], first: Iterable[str] = ()
) -> tuple[sp.csr_array, list[str]]:
    """A 0/1 matrix of bags by items, and the items, which start with ``first``."""
    position = {item: i for i, item in enumerate(first)}
    pairs = [
        (row, position.setdefault(item, len(position)))
        for row, bag in enumerate(bags)
        for item in bag
    ]
    ends = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    shape = len(bags), len(position)
    return sp.csr_array((np.ones(len(pairs)), tuple(ends)), shape=shape), list(position)


def _largest_component(similarity: sp.csr_array) -> np.ndarray:
    labels = connected_components(similarity, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels, minlength=1).argmax())


def _graph(similarity: sp.csr_array, nodes: np.ndarray, k: int) -> Adjacency:
    coo = similarity[nodes][:, nodes].sorted_indices().tocoo()
    apart = coo.row != coo.col
    edge_index = torch.from_numpy(np.stack([coo.row[apart], coo.col[apart]])).long()
    weight = torch.from_numpy(coo.data[apart]).float()
    kept = prune(edge_index[0], weight, k)
    return Adjacency.from_edges(edge_index[:, kept], weight[kept], len(nodes))


def citation_graphs(records: Sequence[PaperRecord]) -> HeteroData:
    """Builds the three graphs, and the tuples whose nodes are all in them."""
    paper_ids = [record.id for record in records]
    wrote, author_ids = _incidence([record.authors for record in records])
    appeared, venue_ids = _incidence([[r.venue] if r.venue else [] for r in records])
    cites, _ = _incidence([record.references for record in records], paper_ids)
    inside = cites[:, : len(records)]

    # Authors are as close as the number of papers they share.
    coauthors = (wrote.T @ wrote).tocsr()
    active = np.flatnonzero(coauthors.diagonal() >= _MIN_PAPERS)
    authors = active[_largest_component(coauthors[active][:, active])]

    # A paper is the bag of the papers it cites, in the file or not, and of those that cite it.
    bags = sp.hstack([cites, inside.T]).tocsr()
    unit = sp.diags_array(np.maximum(bags.sum(1), 1) ** -0.5) @ bags
    cosine = (unit @ unit.T).tocsr()
    papers = _largest_component(cosine)

    # Venues are as close as their citations of each other, for their sizes.
    per_paper = appeared @ sp.diags_array(1 / appeared.sum(0))
    crossing = per_paper.T @ inside @ per_paper
    crossing = (crossing + crossing.T).tocsr()
    venues = np.arange(len(venue_ids))

    venue_of = appeared[papers]
    paper, author = wrote[papers][:, authors].nonzero()
    placed = np.diff(venue_of.indptr)[paper] > 0
    if not placed.any():
        raise ValueError(
            f"the {len(records)} records give no tuple. One needs an author of at least "
            f"{_MIN_PAPERS} papers, and a paper with a venue that shares citations with others"
        )
    author = author[placed]
    paper = paper[placed]
    tuples = np.stack([author, paper, venue_of.indices[venue_of.indptr[paper]]])

    data = HeteroData()
    data.tuples = torch.from_numpy(tuples).long()
    data.ids = {}
    data.titles = [records[i].title for i in papers]
    for name, ids, similarity, nodes, k in (
        ("author", author_ids, coauthors, authors, neighbor_count(_NEIGHBORS, len(authors))),
        ("paper", paper_ids, cosine, papers, neighbor_count(_NEIGHBORS, len(papers))),
        ("venue", venue_ids, crossing, venues, len(venues)),
    ):
        graph = _graph(similarity, nodes, k)
        data.ids[name] = [ids[i] for i in nodes]
        data[name].num_nodes = len(nodes)
        data[name, "similar", name].edge_index = graph.edge_index
        data[name, "similar", name].edge_weight = graph.weight
    return data
