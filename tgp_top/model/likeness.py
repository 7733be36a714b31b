"""How alike the nodes of one type are, by all that a model has of them; and vectors for that."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array, diags_array, hstack
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.arguments import as_ids
from tgp_top.data import Contexts, NodeSet, unit_rows
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.solvers import householder, small_eigh, subspace_iteration

if TYPE_CHECKING:
    from pandas import DataFrame

_ROUNDS = 6
_SPARE_VECTORS = 8


def _slices(model: Any, name: str) -> csr_array:
    """A row for each node, and a column for each rest of a tuple. Rare ones count most."""
    known = model._own_tuples
    modes = [mode for mode, other in enumerate(model.node_types) if other == name]
    contexts = Contexts.of(known.index, modes)
    node = on_host(contexts.node)
    context = on_host(contexts.context)
    entries = np.bincount(context)[context] ** -0.25
    if known.targets is not None:
        targets = np.tile(on_host(known.targets), len(modes))
        entries *= targets - targets.mean() if model._state.training.kind == "values" else targets
    return csr_array((entries, (node, context)), (model.sizes[modes[0]], contexts.count))


class Likeness:
    """The mean of: the cosine of two nodes' tuples; for each graph, the cosine of their
    neighbourhoods, which include themselves; and each similarity, on a scale up to one."""

    def __init__(self, model: Any, name: str) -> None:
        nodes: NodeSet = model._state.training.sides[name].nodes
        if len(model.node_types) == 1 and not nodes.parts:
            raise ValueError(
                f"with one mode, only a graph or features can say which {name} is alike"
            )
        slices = _slices(model, name)
        nodes = nodes.padded(slices.shape[0])
        graphs = [graph.on_host(nodes.num_nodes) for graph in nodes.graphs]
        graphs = [each + diags_array(each.max(1).toarray().ravel()) for each in graphs]
        self._name = name
        self._ids: Sequence[str] | None = model.ids and model.ids[name]
        self._count = 1 + len(nodes.parts)
        self._rows = csr_array(hstack([*map(unit_rows, (slices, *graphs))], "csr", np.float32))
        self._columns = self._rows.T.tocsr()
        self._dense = [on_host(x / x.max().clamp(min=1e-30)) for x in nodes.similarities]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {text: node for node, text in enumerate(self._ids or ())}

    def nodes(self, model: Any, ids: Any) -> list[int]:
        """Ids as they are spelt in the model need no pass over all."""
        size = self._rows.shape[0]
        ids = [ids] if np.ndim(ids) == 0 and not isinstance(ids, set) else ids
        texts = as_ids(ids)
        if self._ids is None and all(x.isdecimal() and int(x) < size for x in texts):
            return [*map(int, texts)]
        mode = model.node_types.index(self._name)
        return [
            self._numbers[x] if x in self._numbers else Vocabulary.of(model).node(mode, x)
            for x in texts
        ]

    def nearest(self, node: int, count: int) -> tuple[ndarray, ndarray]:
        """At most so many other nodes that are alike at all, with their likeness."""
        own = slice(*self._rows.indptr[node : node + 2])
        met = self._columns[self._rows.indices[own]]
        listed = [met.indices, *(np.arange(len(each)) for each in self._dense)]
        parts = [met.data * self._rows.data[own].repeat(np.diff(met.indptr))]
        others, place = np.unique(np.concatenate(listed), return_inverse=True)
        scores = np.bincount(place, np.concatenate(parts + [x[node] for x in self._dense]))
        kept = ((scores > 0) & (others != node)).nonzero()[0]
        best = kept[np.argsort(-scores[kept], kind="stable")[:count]]
        return others[best], scores[best] / self._count

    def _spelt(self, nodes: Sequence[int]) -> Sequence[Any]:
        return nodes if self._ids is None else [self._ids[node] for node in nodes]

    def frame(self, nodes: list[int], count: int) -> "DataFrame":
        import pandas as pd

        rows = [
            (*self._spelt([node, other]), score)
            for node in nodes
            for other, score in zip(*self.nearest(node, count), strict=True)
        ]
        return pd.DataFrame(rows, columns=[self._name, "similar", "score"])

    def _times(self, block: Tensor) -> Tensor:
        given = block.numpy()
        total = self._rows @ (self._columns @ given) + sum(each @ given for each in self._dense)
        return torch.from_numpy(total / self._count).to(block)

    def vectors(self, width: int) -> "DataFrame":
        """The leading eigenvectors, each times the root of its eigenvalue."""
        import pandas as pd

        size = self._rows.shape[0]
        shape = size, min(size, width + _SPARE_VECTORS)
        start = torch.from_numpy(np.random.default_rng(0).standard_normal(shape, np.float32))
        basis = subspace_iteration(start, [self._times] * _ROUNDS, householder)
        values, rotation = small_eigh(basis.t() @ self._times(basis))
        vectors = basis @ (rotation * values.clamp(min=0).sqrt())[:, :width]
        return pd.DataFrame(vectors.numpy(), pd.Index(self._spelt(range(size)), name=self._name))
