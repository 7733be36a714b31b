import math
from collections.abc import Sequence
from string import ascii_lowercase

import torch
from torch_geometric.data import InMemoryDataset

from tgp_top._checks import check_count
from tgp_top.data import Adjacency, TupleSet
from tgp_top.datasets.tuple_data import TupleData
from tgp_top.typing import Transform

_NEIGHBORS = 3
_THEME_SIZE = 30
_SPREAD = 1.5


class Synthetic(InMemoryDataset):
    """A seeded problem with any number of graphs. It needs no files and no network.

    Each graph is a ring in shuffled order, on which a node is joined to the three on either
    side. Tuples cluster around themes, each a random place on every ring. The node types are
    ``a``, ``b``, ``c`` and so on, with their graphs as ``(type, "similar", type)``.

    Args:
        sizes: The number of nodes in each graph.
        num_tuples: The number of known tuples, at most half of all tuples.
        seed: Seeds the problem. The global random state is not used.
        transform: Applied on each access.

    Example:
        >>> Synthetic(sizes=(20, 10), num_tuples=50)[0].tuples.shape
        torch.Size([2, 50])
    """

    def __init__(
        self,
        sizes: Sequence[int] = (60, 50, 8),
        num_tuples: int = 900,
        seed: int = 0,
        transform: Transform = None,
    ) -> None:
        super().__init__(None, transform)
        sizes = [check_count(size, "each size") for size in sizes]
        if not 1 <= len(sizes) <= len(ascii_lowercase):
            raise ValueError(f"sizes must name 1 to 26 graphs, got {len(sizes)}")
        if check_count(num_tuples, "num_tuples") > math.prod(sizes) // 2:
            raise ValueError(f"num_tuples can be at most {math.prod(sizes) // 2} at these sizes")
        generator = torch.Generator().manual_seed(seed)
        places = _places(sizes, num_tuples, generator)
        data = TupleData()
        rows = []
        data.ids = {}
        for name, size, place in zip(ascii_lowercase, sizes, places, strict=False):
            ring = torch.randperm(size, generator=generator)
            graph = _ring_graph(ring)
            data[name].num_nodes = size
            data[name, "similar", name].edge_index = graph.edge_index
            data[name, "similar", name].edge_weight = graph.weight
            data.ids[name] = [f"{name}{node}" for node in range(size)]
            rows.append(ring[place])
        data.tuples = torch.stack(rows)
        self.data = data


def _ring_graph(ring: torch.Tensor) -> Adjacency:
    steps = torch.arange(1, min(_NEIGHBORS, len(ring) // 2) + 1)
    ahead = ring[(torch.arange(len(ring)) + steps[:, None]) % len(ring)]
    edge_index = torch.stack([ring.repeat(len(steps)), ahead.flatten()])
    return Adjacency.from_edges(edge_index, (1 / steps).repeat_interleave(len(ring)), len(ring))


def _places(sizes: list[int], count: int, generator: torch.Generator) -> torch.Tensor:
    """Distinct tuples of places on the rings."""
    size = torch.tensor(sizes)[:, None]
    themes = torch.rand(len(sizes), max(2, count // _THEME_SIZE), generator=generator) * size
    spread = (size / 16).clamp(max=_SPREAD)
    found = torch.empty(len(sizes), 0, dtype=torch.long)
    while found.size(1) < count:
        center = themes[:, torch.randint(themes.size(1), (count,), generator=generator)]
        drawn = (center + spread * torch.randn(center.shape, generator=generator)).round().long()
        before = found.size(1)
        found = TupleSet(torch.cat([found, drawn % size], 1)).index
        if found.size(1) - before < count / 10:
            spread = spread * 1.5  # The themes are nearly full.
    return found[:, torch.randperm(found.size(1), generator=generator)[:count]]
