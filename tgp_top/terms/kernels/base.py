"""The interface of a kernel, and what kernels are made from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import torch
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top.data import Adjacency, Contexts
from tgp_top.terms.kernels.operators import Operator, Sparse, multiply

T = TypeVar("T")


@dataclass(eq=False)
class Source:
    """All that is known about one node type. A route fills in what its kernels read."""

    num_nodes: int
    graphs: list[Adjacency]  # normalised
    series: list[float] = field(default_factory=list)  # `kappa` in Chebyshev polynomials
    links: Adjacency | None = None  # see `link_graph`
    scale: Tensor | None = None  # multiplies both sides of a diffusion, [n, 1]
    kappa: Callable[[Tensor], Tensor] | None = None
    similarities: list[Tensor] = field(default_factory=list)
    words: list[csr_array] = field(default_factory=list)  # any sparse features
    contexts: Contexts | None = None
    slices: Sparse | None = None  # the tuples by node and context, with their coefficients
    relation: Sparse | None = None  # a relation within the type, as an undirected graph
    explored: Tensor | None = None  # marks the nodes that are in some tuple
    side: "Source | None" = None  # the part that no tuple changes, with its own memo
    effort: float = 1.0
    like: Tensor = field(default_factory=lambda: torch.empty(0))  # its device and type
    memo: dict[Hashable, Any] = field(default_factory=dict)  # shared by the sources of one fit

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A decomposition, which trying other settings does not repeat."""
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    def latest(self, key: Hashable, version: object, compute: Callable[[], T]) -> T:
        """As :meth:`once`, for what is too large to keep under every setting that is tried."""
        if self.memo.get((key, "latest"), (None,))[0] != version:
            self.memo[key, "latest"] = version, compute()
        return self.memo[key, "latest"][1]


def flush_tiny(matrix: Tensor) -> Tensor:
    """Zeroes entries so small that their products would be subnormal numbers, which are slow."""
    return matrix.masked_fill_(matrix.abs() < 1e-12, 0)


def unit_gram(gains: Tensor, vectors: Tensor) -> Tensor:
    """``V diag(gains) V^T``, scaled to a unit diagonal."""
    features = flush_tiny(torch.nn.functional.normalize(vectors * gains.sqrt(), dim=1, eps=1e-30))
    return features @ features.t()


@dataclass(eq=False)
class Kernel:
    """A symmetric matrix. A subclass defines ``apply`` or ``dense``, and gets the other."""

    #: Its name in keywords and files, and the routes that offer it.
    name: ClassVar[str]
    routes: ClassVar[tuple[str, ...]]
    #: Its first weight in a blend and the weights to try, if it is blended unasked.
    weights: ClassVar[tuple[float, Sequence[float]] | None] = None

    source: Source
    number: int = 0

    @classmethod
    def count(cls, source: Source) -> int:
        """How many kernels of this class a source gives, such as one for each of its graphs."""
        return 1

    @property
    def is_zero(self) -> bool:
        return False

    def apply(self, block: Tensor) -> Tensor:
        """The matrix times ``block``. The result may be ``block`` itself, or a view."""
        return self.dense() @ block

    def dense(self) -> Tensor:
        return self.apply(self.source.like.new_ones(self.source.num_nodes).diag())

    def columns(self, nodes: Tensor, rows: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The entries ``[rows, nodes]``."""
        return self.apply(indicator(nodes, self.source.num_nodes, dtype)).index_select(0, rows)

    @cached_property
    def standard(self) -> Tensor:
        """The matrix as it is blended: scaled to a unit diagonal."""
        matrix = self.dense()
        return matrix / (matrix.diagonal() * matrix.diagonal()[:, None]).sqrt().clamp(min=1e-30)


class Factored(Kernel):
    """A kernel that is defined by its factors, which serve local queries too."""

    def factors(self) -> Operator:
        raise NotImplementedError

    @cached_property
    def operator(self) -> Operator:
        return self.factors()

    def apply(self, block: Tensor) -> Tensor:
        return multiply(self.operator, block)


@dataclass(eq=False)
class BankKernel(Factored):
    """A kernel of the head's bank. It need not be symmetric: row ``i`` says how much node ``i``
    takes from each node.

    Its ``variant`` holds all its parameters. A model stores that, so ``variants`` may change.
    """

    routes = ("bank",)
    #: How it enters terms:
    #:
    #: - ``"slices"``, made from the tuples, acts along its mode.
    #: - ``"spectral"`` does too, but for pairs gives the same along either mode, so acts along one.
    #: - ``"answers"`` acts only along the mode that queries rank.
    #: - ``"side"``, made from a given graph or similarity, acts along its mode.
    #: - ``"pair"`` is read at the two nodes of a link within one type.
    #: - ``"mix"`` writes a new node as a mix of old ones.
    role: ClassVar[Literal["slices", "spectral", "answers", "side", "pair", "mix"]]
    #: What an explanation calls it.
    title: ClassVar[str]
    #: Those that a fit tries.
    variants: ClassVar[Sequence[tuple]] = ((),)

    variant: tuple = ()

    @classmethod
    def variants_for(cls, source: Source) -> Sequence[tuple]:
        return cls.variants

    @classmethod
    def cost(cls, source: Source) -> float:
        """The work of building all its variants."""
        return 0.0


def indicator(nodes: Tensor, size: int, dtype: torch.dtype | None = None) -> Tensor:
    """A column for each node, with a one in its row."""
    block = torch.zeros(size, len(nodes), dtype=dtype, device=nodes.device)
    return block.scatter_(0, nodes[None], 1)


class Summand(NamedTuple):
    """One product of kernels in a sum."""

    kernels: Sequence[str]  # one for each mode
    unexplored: int | None = None  # if set, it counts only where this mode's node has no tuple
    weight: float = 1.0


class OfGraph(Factored):
    """A kernel of which each graph has one."""

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.graphs)
