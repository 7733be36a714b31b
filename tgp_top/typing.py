"""The aliases and protocols that signatures use."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, runtime_checkable

import networkx as nx
import numpy as np
import torch
from scipy.sparse import sparray, spmatrix
from torch import Tensor

from tgp_top._pyg import Data, HeteroData

if TYPE_CHECKING:
    from pandas import DataFrame

    from tgp_top.io import GraphFile, TupleFile

Device: TypeAlias = str | torch.device | None
FilePath: TypeAlias = str | os.PathLike[str]
#: Tuples ``[J, B]``, with a row for each graph.
Index: TypeAlias = Tensor | np.ndarray | Sequence[Sequence[int]]
Nodes: TypeAlias = Tensor | np.ndarray | Sequence[int]
EdgeType: TypeAlias = tuple[str, str, str]
Matrix: TypeAlias = Tensor | np.ndarray | sparray | spmatrix
#: A graph, a dense similarity, ``Data(x=features)``, or the number of nodes without any of these.
Graph: TypeAlias = Data | nx.Graph | Matrix | int
Graphs: TypeAlias = (
    Sequence[Graph | Sequence[Graph]] | Mapping[str, Graph | Sequence[Graph]] | Data | HeteroData
)
#: What has ids: a data frame or a file, or what a reader made of one.
NamedGraph: TypeAlias = "DataFrame | FilePath | GraphFile | nx.Graph"
NamedGraphs: TypeAlias = "Mapping[str, NamedGraph | Graph | Sequence[NamedGraph | Graph] | None]"
NamedTuples: TypeAlias = "DataFrame | FilePath | TupleFile | Sequence[tuple[str, ...]]"
RelatedTables: TypeAlias = "Sequence[DataFrame | FilePath] | Mapping[str, DataFrame | FilePath]"
#: Ids by the names of their graphs, a table of them, or a plain list.
Query: TypeAlias = "Mapping[str, object] | DataFrame | Iterable[object]"
Spectra: TypeAlias = Data | HeteroData | Sequence[Data]
Transform: TypeAlias = Callable[[HeteroData], HeteroData] | None
Ids: TypeAlias = Sequence[str] | np.ndarray | Tensor
#: One number for each tuple.
Numbers: TypeAlias = Tensor | np.ndarray | Sequence[float]
#: A time for each tuple, or one for them all: numbers, datetimes, or dates as text.
Times: TypeAlias = "Numbers | Sequence[date | str] | float | date | np.datetime64 | str"
ModePair: TypeAlias = tuple[int, int]
Rank: TypeAlias = int | Sequence[int] | Mapping[str, int] | None
KappaName = Literal["exponential", "tensor", "cartesian", "pairwise", "resolvent", "flat"]
Kappa: TypeAlias = KappaName | Callable[..., Tensor]
RouteName = Literal["spectral", "filter", "truncated", "regression"]
RegressorName = Literal["kernels", "factors", "offsets"]
LossName = Literal["softmax", "hinge", "ridge", "linear"]
EffortName: TypeAlias = Literal["low", "medium", "high"]
HeadName = Literal["auto", "linear", "network", "none"]
HoldOutName = Literal["tuples", "pairs", "nodes", "time"]
HoldOuts: TypeAlias = Literal["auto"] | HoldOutName | Sequence[HoldOutName]
SolverName = Literal["auto", "exact", "adagrad"]
#: The weight of each kernel, for all node types or by node type.
Blend: TypeAlias = Mapping[str, float] | Mapping[str, Mapping[str, float]]
Summands: TypeAlias = Sequence[Mapping[str, Sequence[str] | float | None]]
#: Gives a loss and its gradient.
Loss: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
#: Settings by name. Their values are whatever JSON holds.
Settings: TypeAlias = dict[Any, Any]


class Ranker(Protocol):
    """Anything that scores every node of one graph in each query, ``[B, n_mode]``."""

    def score_all(self, index: Tensor, mode: int) -> Tensor: ...


@runtime_checkable
class TupleScorer(Protocol):
    """Anything that scores given tuples, ``[B]``."""

    def score(self, index: Tensor) -> Tensor: ...


class ConvexScorer(Ranker, TupleScorer, Protocol):
    """What a route fits."""

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """What each known tuple adds to the score of one tuple ``[J]``."""
