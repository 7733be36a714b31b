"""Kernels that write a new node as a mix of the old ones, which have tuples, from its graphs alone.

Their rows at old nodes are zero, as is every column of the tuples at a new node. So a product
with them is zero outside one pattern of new and old nodes, and one linear head has other weights
for each pattern. All are scaled so that they do not depend on how many nodes are new.
"""

import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.data import Adjacency, nearest_by_features
from tgp_top.terms.kernels.base import BankKernel, OfGraph, Source
from tgp_top.terms.kernels.operators import Operator, Sparse, multiply
from tgp_top.terms.kernels.side_graphs import Nearby
from tgp_top.terms.kernels.slices import Neighbors

_BLOCK_CELLS = 2**22


def _explored(source: Source) -> Tensor:
    assert source.explored is not None
    return source.explored


class Resembling(BankKernel):
    """A new node's weights on its most similar old nodes, from their similarities ``s`` to it.

    ``"mean"`` gives ``s^p``, scaled to a sum of one. ``"ridge"`` gives ``(S^p + I)^-1 s^p``, where
    ``S`` is the similarity among those nodes: kernel ridge regression, in which neighbours that
    resemble each other share one vote. The first is the weighted profile of Yamanishi et al.
    (2008), sharpened. A variant also gives ``p`` and the number of neighbours.
    """

    name = "resembling"
    role = "mix"
    title = "similar nodes"
    variants = (("mean", 4, 64), ("mean", 16, 64), ("ridge", 3, 64))

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.similarities)

    @property
    def _top(self) -> Tensor:
        side = self.source.side or self.source
        matrix = self.source.similarities[self.number]
        return side.once((matrix, "top"), lambda: matrix.max().clamp(min=1e-30))

    def _nearest(self) -> tuple[Tensor, Tensor]:
        matrix = self.source.similarities[self.number]
        old = _explored(self.source)
        count = min(self.variant[2], int(old.sum()))
        blocks = (~old).nonzero()[:, 0].split(max(1, _BLOCK_CELLS // len(matrix)))
        parts = [matrix[rows].mul_(old).topk(count) for rows in blocks]
        values, nodes = map(torch.cat, zip(*parts, strict=True))
        return values / self._top, nodes

    def _ridge(self, values: Tensor, nodes: Tensor) -> Tensor:
        matrix = self.source.similarities[self.number]
        power = self.variant[1]
        kept = values > 0
        gram = matrix.take(nodes[:, :, None] * len(matrix) + nodes[:, None]).div_(self._top)
        gram = gram.pow_(power).mul_(kept[:, :, None] & kept[:, None])
        gram.diagonal(0, 1, 2).fill_(2)  # Some similarities leave their diagonal at zero.
        gram = gram.cpu() if gram.is_mps else gram
        targets = values.to(gram)[:, :, None] ** power
        lower, failed = torch.linalg.cholesky_ex(gram)
        # A similarity need not be definite. Where that matters, its rows' sums stand for it.
        rough = targets / gram.sum(2, keepdim=True)
        solved = torch.cholesky_solve(targets, lower).where(failed[:, None, None] == 0, rough)
        return solved[:, :, 0].to(values)

    def factors(self) -> Operator:
        kind, power, count = self.variant
        size = self.source.num_nodes
        values, nodes = self.source.once((self.name, self.number, count), self._nearest)
        if kind == "ridge":
            step = _BLOCK_CELLS // count**2
            weights = torch.cat([*map(self._ridge, values.split(step), nodes.split(step))])
        else:
            weights = (values / values[:, :1].clamp(min=1e-30)) ** power
            weights /= weights.sum(1, keepdim=True).clamp(min=1)
        kept = (weights.abs() > 1e-12) & (values > 0)
        lengths = nodes.new_zeros(size + 1)
        lengths[1:][~_explored(self.source)] = kept.sum(1)
        return [Sparse(Adjacency(lengths.cumsum(0), nodes[kept], weights[kept]), size)]


class Reaching(OfGraph, BankKernel):
    """``K_ij = W_ij / sum_k W_ik`` over the old nodes ``k``, for a new node ``i`` and the ``W`` of
    :class:`Nearby`. Its walks also pass through other new nodes. A variant is one of that kernel.
    """

    name = "reaching"
    role = "mix"
    title = "nearby nodes"
    variants = ((1, 32), (2, 32), (4, 32), (8, 32))

    def factors(self) -> Operator:
        source = self.source
        old = _explored(self.source)
        walk = Nearby(source.side or source, self.number, self.variant).factors()
        reached = multiply(walk, old.to(source.like)[:, None])[:, 0]
        return [reached.reciprocal().where(~old & (reached > 1e-12), 0), *walk]


class SharingWords(BankKernel):
    """A new node's weights on the old nodes, from the cosines ``s`` of their sparse features.

    A variant gives a power ``p`` and a number of neighbours, and the weights are ``s^p``, scaled to
    a sum of one. With no number they are every ``s``: then a partner's profile, which is the sum
    of its nodes' features, meets the new node's. A last ``"onward"`` passes the weights on to the
    nodes with similar tuples.
    """

    name = "words"
    role = "mix"
    title = "nodes with words in common"
    variants = ((1, 128), (3, 128), (2, 128, "onward"), (1, 0))

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.words)

    def _sparse(self, matrix: csr_array) -> Sparse:
        like = self.source.like
        return Sparse(Adjacency.of(matrix).to(like.device, like.dtype), matrix.shape[1])

    def factors(self) -> Operator:
        source = self.source
        power, count, *onward = self.variant
        is_old = on_host(_explored(source))
        words = source.words[self.number]
        new, old = (diags_array(x.astype(words.dtype)) @ words for x in (~is_old, is_old))
        if count == 0:
            return [self._sparse(new), self._sparse(old.T.tocsr())]
        key = self.name, self.number, count
        nearest = source.once(key, lambda: nearest_by_features(new, old, count, False))
        mix = self._sparse(nearest.power(power)).normalized(1, 0)
        return [mix, *(Neighbors(source, 0, Neighbors.variants[0]).factors() if onward else ())]
