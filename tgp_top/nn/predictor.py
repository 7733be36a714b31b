import itertools
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data, TemporalData

from tgp_top._checks import check_count
from tgp_top._times import as_times
from tgp_top.graphs.precision import full_precision
from tgp_top.graphs.relation import Relation, relation_of
from tgp_top.graphs.temporal import as_tuples
from tgp_top.heads.options import HeadOptions
from tgp_top.nn.cross_fitted import CrossFitted
from tgp_top.nn.moving import moved_to
from tgp_top.nn.timed_features import TimedFeatures
from tgp_top.nn.trainable_head import TrainableHead
from tgp_top.tuning.arguments import make_task, weight_unit
from tgp_top.tuning.leaks import without_relation
from tgp_top.tuples import as_index, check_index, check_mode, guard_index
from tgp_top.tuples.check import sizes_with
from tgp_top.typing import Column, EdgeType, Graphs, HeadName, HoldOuts, Index, ModePair, Times

# A compiled graph can hold a number, but no Python object.
_LIVE: "weakref.WeakValueDictionary[int, TOPPredictor]" = weakref.WeakValueDictionary()
_HANDLES = itertools.count()
_TIMED_QUERIES = 16  # whose completions are scored at once


@torch.library.custom_op("tgp_top::features", mutates_args=())
def _opaque_features(
    index: Tensor,
    times: Tensor | None,
    like: Tensor,
    handle: int,
    mode: int | None,
    training: bool,
    each: int,
    width: int,
) -> Tensor:
    """One operation to ``torch.compile``, which could not trace a cache."""
    return _LIVE[handle]._kernels.features(index, mode, training, times).to(like.dtype).contiguous()


@_opaque_features.register_fake
def _(
    index: Tensor,
    times: Tensor | None,
    like: Tensor,
    handle: int,
    mode: int | None,
    training: bool,
    each: int,
    width: int,
) -> Tensor:
    return like.new_empty(index.size(1) * each, width)


class TOPPredictor(torch.nn.Module):
    """The model of :class:`~tgp_top.TOP` as a module, from ``edge_label_index`` to logits.

    It is fitted when it is built, to ``edge_index`` alone. Add its logits to a GNN's, or give its
    :meth:`features` to a head of your own. In training mode a known link gets the score that it
    would have if it had been held out, so the loop sees what it will see on new links.

    The parameters are a correction to the fitted head, and start at zero. A ``state_dict`` holds
    that head and its correction, and names its terms, which loading builds from the same data.

    Args:
        data: A ``Data``, a ``HeteroData`` or a ``TemporalData``. With ``tuples``, any graphs that
            ``TOP.fit`` takes.
        edge_type: The edges of a ``HeteroData`` to predict. Paths follow its other edge types.
        tuples: The known tuples ``[J, N]``, in place of edges: for three or more graphs.
        node_types: With ``tuples``, the node type of each mode.
        symmetric: Two modes in which ``tuples`` are symmetric.
        mode: The mode that queries rank, if only the answers to one query compete.
        labels: As in ``TOP.fit``: a number for each link, or the name of an edge attribute.
        values: Likewise. The output is then in their units.
        weights: Likewise.
        edge_weight: The attribute that holds the edges' weights, or ``None`` to ignore them.
        head: As in :class:`~tgp_top.TOP`.
        bank: Likewise.
        hold_out: Likewise.
        seed: Seeds the folds and any sampling.
        cache_bytes: The most memory for cached features, in training mode and again in eval mode.
        progress: Whether to show progress bars. By default they show on a terminal.
        relations: The edge attribute of a ``Data`` that holds each edge's relation. The module
            then takes (head, relation, tail) triples, ``[3, B]``.
        times: As in ``TOP.fit``; a ``TemporalData`` has its own. Each call then takes the times of
            its links, and in either mode a link sees only the events before its own time.

    Attributes:
        sizes: The number of nodes in each mode.
        num_features: The width of :meth:`features`.
        settings: What the fit chose, as in ``TOP.settings``.

    Example:
        >>> from torch_geometric.datasets import KarateClub
        >>> top = TOPPredictor(KarateClub()[0]).eval()
        >>> near, far = top(torch.tensor([[1, 16], [8, 26]]))
        >>> bool(near > far)
        True
    """

    def __init__(
        self,
        data: Data | TemporalData | Graphs,
        edge_type: EdgeType | None = None,
        *,
        tuples: Index | None = None,
        node_types: Sequence[str] | None = None,
        symmetric: ModePair | None = None,
        mode: int | None = None,
        labels: Column | str | None = None,
        values: Column | str | None = None,
        weights: Column | str | None = None,
        edge_weight: str | None = "auto",
        head: HeadName = "auto",
        bank: Mapping[str, Sequence[str] | float | None] | None = None,
        hold_out: HoldOuts = "auto",
        seed: int = 0,
        cache_bytes: int = 2**31,
        progress: bool | None = None,
        relations: str | None = None,
        times: "Times | None" = None,
    ) -> None:
        super().__init__()
        asked = HeadOptions(head, bank, hold_out)
        seed, budget = check_count(seed, "seed", 0), check_count(cache_bytes, "cache_bytes", 0)
        columns = {"labels": labels, "values": values, "weights": weights, "times": times}
        given = Relation(data, tuples, node_types, symmetric, columns)  # type: ignore[arg-type]
        with torch.inference_mode(False), torch.no_grad():
            found = relation_of(given, edge_type, edge_weight, relations)
            assert found.tuples is not None
            named = found.node_types, found.symmetric, seed, None, found.columns, found.related
            task = make_task(found.graphs, found.tuples, None, mode, *named)
            with full_precision(task.device):
                self._kernels: CrossFitted | TimedFeatures
                if (task := without_relation(task)).events is None:
                    self._kernels = CrossFitted(task, asked, budget, progress)
                else:
                    unit = weight_unit(found.columns.get("weights"))
                    self._kernels = TimedFeatures(task, asked, unit, progress)
            self.head = TrainableHead(self._kernels.head)
        self.node_types, self.sizes = tuple(n.name for n in task.nodes), tuple(task.sizes)
        self._measure()
        self._register()

    def _measure(self) -> None:
        self.settings, self.num_features = self._kernels.settings, len(self.head.source)
        bank, timed = self._kernels.bank, isinstance(self._kernels, TimedFeatures)
        self._width, self._queries = (
            bank.num_features,
            _TIMED_QUERIES if timed else bank.as_sum.width,
        )

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        text = bytearray(self._kernels.describe().encode())
        destination[f"{prefix}terms"] = torch.frombuffer(text, dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        """Before the head loads its numbers, it and the kernels take the stored shape."""
        terms, errors = state_dict.pop(f"{prefix}terms", None), args[-1]
        super()._load_from_state_dict(state_dict, prefix, *args)
        try:
            stored = TrainableHead.stored(state_dict, f"{prefix}head.")
        except KeyError:  # The head names what is missing.
            return
        like = self._kernels.head.center
        try:
            with torch.inference_mode(False), torch.no_grad(), full_precision(like.device):
                text = None if terms is None else bytes(terms.tolist()).decode()
                self._kernels.restore(text, stored.to(like))
                self.head.hold(self._kernels.head)
        except (ValueError, LookupError, TypeError) as error:
            errors.append(f"the terms of this state dict cannot be built: {error}")
        self._measure()

    def _register(self) -> None:
        self._handle = next(_HANDLES)
        _LIVE[self._handle] = self

    def __setstate__(self, state: dict) -> None:
        super().__setstate__(state)
        self._register()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.head.center.device
        super()._apply(fn, recurse)
        if self.head.center.device != before:
            self._kernels = moved_to(self._kernels, self.head.center.device)
        return self

    def reset_parameters(self) -> None:
        """Goes back to the fitted head."""
        self.head.reset_parameters()

    def append(
        self,
        events: "Index | TemporalData",
        times: "Times | None" = None,
        *,
        labels: Column | str | None = None,
        values: Column | str | None = None,
        weights: Column | str | None = None,
    ) -> None:
        """Lets a predictor with times see more events, such as those of validation and test. Only
        later links do see them, and the head stays as it is. New nodes join by their numbers.

        Args:
            events: ``[J, M]``, or a ``TemporalData``.
            times: Their times.
            labels: Their labels, if the first events had some.
            values: Likewise.
            weights: Likewise.
        """
        if not isinstance(self._kernels, TimedFeatures):
            raise ValueError("append needs a predictor that was built with times")
        columns = {"labels": labels, "values": values, "weights": weights, "times": times}
        index, columns = as_tuples(events, columns)
        sizes = sizes_with(
            index := as_index(index, len(self.sizes), "events"), self.sizes, self.node_types
        )
        self._kernels.append(
            check_index(index, sizes, self.node_types, what="events"), columns, sizes
        )
        self.sizes = tuple(sizes)

    def _terms(self, index: Tensor, mode: int | None, times: Any) -> Tensor:
        like = self.head.center
        if not torch.compiler.is_compiling():
            return self._kernels.features(index, mode, self.training, times).to(like.dtype)
        each, width = 1 if mode is None else self.sizes[mode], self._width + 1
        return _opaque_features(index, times, like, self._handle, mode, self.training, each, width)

    def _logits(self, index: Tensor, mode: int | None, times: Any) -> Tensor:
        terms = self._terms(index, mode, times)
        return (self.head(terms) + terms[:, -1]).to(self.head.weight.dtype)

    def _checked(self, index: Tensor, skip: int | None = None) -> Tensor:
        rows = list(guard_index(index, self.sizes, self.node_types, skip))
        if skip is not None:
            rows[skip] = torch.zeros_like(rows[skip])
        return torch.stack(rows).to(self.head.center.device)

    def features(self, edge_label_index: Tensor, times: "Times | None" = None) -> Tensor:
        """The head's inputs for links ``[2, B]``: ``[B, num_features]``, each of size about one.

        In training mode all are computed without one tenth of the known links, which includes
        the link itself. So nothing in them marks a known link but what marks a new one too.
        With ``times``, they are computed from the earlier events instead.
        """
        terms = self._terms(self._checked(edge_label_index), None, times)
        return self.head.inputs(terms).to(self.head.weight.dtype)

    def forward(self, edge_label_index: Tensor, times: "Times | None" = None) -> Tensor:
        """The logits ``[B]`` of links ``[2, B]``, or of tuples ``[J, B]``, at any ``times``."""
        return self._logits(self._checked(edge_label_index), None, times)

    def score(self, index: Tensor, times: "Times | None" = None) -> Tensor:
        """Calls the module, under the name that estimators and evaluators use."""
        return self(index, times)

    def score_all(self, index: Tensor, mode: int, times: "Times | None" = None) -> Tensor:
        """The logit of every node of graph ``mode`` in each query. Returns ``[B, n_mode]``.

        Args:
            index: The queries, ``[J, B]``. Row ``mode`` is ignored.
            mode: The position of the graph to rank.
            times: Those of the queries.
        """
        mode = check_mode(mode, len(self.sizes))
        blocks = self._checked(index, mode).split(self._queries, 1)
        whens: Sequence[Any] = [None] * len(blocks)
        if isinstance(times, Tensor):
            whens = times.flatten().expand(index.size(1)).split(self._queries)
        elif times is not None:
            whens = np.split(
                as_times(times, index.size(1)), range(self._queries, index.size(1), self._queries)
            )
        logits = [
            self._logits(block, mode, when) for block, when in zip(blocks, whens, strict=True)
        ]
        return torch.cat(logits).view(-1, self.sizes[mode])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(sizes={self.sizes}, num_features={self.num_features})"
