"""What some links have in common with a graph, and with each other: repeats and directions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tgp_top._notices import warn
from tgp_top._times import as_times
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.node_sets import NodeSet
from tgp_top.data.tuples.observations import check_column
from tgp_top.data.tuples.sets import TupleSet, count_common
from tgp_top.typing import Numbers

# An overlap is no chance if it is this many standard deviations above it, and this share of
# the edges that chance does not explain.
_DEVIATIONS = 4.0
_EXCESS = 0.02


def pair_keys(pairs: Tensor, size: int) -> Tensor:
    """A number for each pair ``[2, B]``, the same either way round."""
    return pairs.amin(0) * size + pairs.amax(0)


def edges_of(part: Adjacency | Tensor) -> Tensor:
    """The edges ``[2, E]``. A similarity has some only if it is a graph written densely."""
    if isinstance(part, Adjacency):
        return part.edge_index
    above = part > part.min()
    return (
        above.nonzero().t()
        if 4 * int(above.sum()) <= 3 * above.numel()
        else above.nonzero().t()[:, :0]
    )


@dataclass(frozen=True)
class Overlap:
    """How the edges of one graph and some pairs of different nodes coincide."""

    edges: Tensor  # distinct keys
    pairs: int
    common: int
    possible: int

    @staticmethod
    def of(part: Adjacency | Tensor, pairs: Tensor, size: int) -> "Overlap":
        keys = pair_keys(pairs[:, pairs[0] != pairs[1]], size).unique()
        if isinstance(part, Adjacency):  # It is symmetric, and its entries are in order.
            row = part.row
            above = row < part.col
            edges = row.mul_(size).add_(part.col)[above]
        else:
            ends = edges_of(part)
            edges = pair_keys(ends[:, ends[0] != ends[1]], size).unique()
        common = torch.searchsorted(edges, keys, right=True) - torch.searchsorted(edges, keys)
        return Overlap(edges, len(keys), int(common.sum()), size * (size - 1) // 2)

    @property
    def is_partial(self) -> bool:
        """Whether the graph holds more of the pairs than chance would give it."""
        chance = self.pairs * len(self.edges) / max(1, self.possible)
        spread = math.sqrt(chance * (1 - len(self.edges) / max(1, self.possible)))
        excess = self.common - chance
        room = len(self.edges) - chance
        return excess > max(1, _DEVIATIONS * spread, _EXCESS * room)

    @property
    def is_whole(self) -> bool:
        """Whether it holds nearly all of them, and they are a fair part of it."""
        return self.is_partial and self.common >= max(0.95 * self.pairs, len(self.edges) / 4)


def without_edges(nodes: NodeSet, removed: dict[int, Tensor]) -> NodeSet:
    """Removes edges, given as keys by position among the graphs and then the similarities."""
    size = nodes.num_nodes
    graphs = list(nodes.graphs)
    similarities = list(nodes.similarities)
    for place, keys in removed.items():
        if place < len(graphs):
            edges = graphs[place].edge_index
            weight = graphs[place].weight
            kept = ~torch.isin(pair_keys(edges, size), keys)
            graphs[place] = Adjacency.from_edges(edges[:, kept], weight[kept], size)
        else:
            matrix = similarities[place - len(graphs)].clone()
            matrix[keys // size, keys % size] = matrix[keys % size, keys // size] = matrix.min()
            similarities[place - len(graphs)] = matrix
    return replace(nodes, graphs=graphs, similarities=similarities)


_FEWEST = 12
# A split of links that are all listed twice leaves most of its training part listed twice.
_DOUBLED = 0.5


def _with_levels(links: Tensor, columns: Mapping[str, Numbers | None]) -> Tensor:
    """With a further row that numbers any labels, values or times."""
    for name in ("labels", "values"):
        column = columns.get(name)
        if column is not None:
            level = check_column(column, links.size(1), name).unique(return_inverse=True)[1]
            links = torch.cat([links, level.to(links.device)[None]])
    times = columns.get("times")
    if times is not None:
        level = np.unique(as_times(times, links.size(1)), return_inverse=True)[1]
        links = torch.cat([links, torch.from_numpy(level).to(links.device)[None]])
    return links


def is_undirected(links: Tensor, columns: Mapping[str, Numbers | None]) -> bool:
    """Whether each link comes both ways round, with one label or value, and at one time."""
    links = _with_levels(links, columns)
    return count_common(links, torch.cat([links[:2].flip(0), links[2:]])) == links.size(1)


def is_listed_once(links: Tensor, columns: Mapping[str, Numbers | None], graph: Tensor) -> bool:
    """Whether some links of an undirected graph stand for both of their directions. PyG's splits
    list true pairs with the lower node first, and false ones either way round."""
    if columns.get("times") is not None or graph.size(1) == 0 or not is_undirected(graph, {}):
        return False
    true = links[:, links[0] != links[1]]
    labels = columns.get("labels")
    if labels is not None:
        true = links[:, (check_column(labels, links.size(1), "labels") == 1).to(links.device)]
        if count_common(true.sort(0).values, links.sort(0).values) > true.size(1):
            return False  # A true pair is false the other way round.
    return true.size(1) >= _FEWEST and bool((true[0] <= true[1]).all() | (true[0] >= true[1]).all())


def warn_if_doubled(links: Tensor, within: bool) -> None:
    """``within`` says that both ends are of one node type."""
    if links.size(1) < _FEWEST:
        return
    distinct = TupleSet(links)
    repeated = float((torch.bincount(distinct.inverse)[distinct.inverse] > 1).float().mean())
    apart = distinct.index[:, distinct.index[0] != distinct.index[1]]
    mirrored = count_common(apart, apart.flip(0)) / max(1, apart.size(1)) if within else 0
    # In a table that is mostly filled, mirror images are no sign of anything.
    chance = apart.size(1) / max(1, len(apart[0].unique()) * len(apart[1].unique()))
    if repeated >= _DOUBLED:
        fault = f"{repeated:.0%} of the edges repeat"
        cure = "Coalesce the edges before a split, or pass times="
    elif max(_DOUBLED, 2 * chance) <= mirrored < 1:
        fault = f"{mirrored:.0%} of the edges come both ways round"
        cure = "Give RandomLinkSplit is_undirected=True"
    else:
        return
    warn(
        f"{fault}. If they were split one by one, most held-out links are still among them, and "
        f"any test will look better than it is. {cure}"
    )
