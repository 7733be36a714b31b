import copy
import itertools
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data, TemporalData

from tgp_top._calls import own_state
from tgp_top._checks import check_count, listed, with_lists
from tgp_top._notices import warn
from tgp_top._times import as_times
from tgp_top.arguments import (
    Resolved,
    check_context,
    encoded,
    has_ids,
    in_one_form,
    mode_of,
    read_fit,
    read_named,
    to_index,
    values_of,
    with_new_ids,
)
from tgp_top.data import (
    KnownTuples,
    Queries,
    Relation,
    Scale,
    Task,
    as_index,
    check_index,
    guard_index,
    make_task,
    sizes_with,
    weight_unit,
    with_question,
    without_memorised,
    without_relation,
)
from tgp_top.io.options import ColumnName, Conventions, Roles
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.fitting import Fitted, may_have_head
from tgp_top.model.head.options import HeadOptions
from tgp_top.model.held_out import fitted_task
from tgp_top.model.own_evidence import with_extra
from tgp_top.model.top import TOP
from tgp_top.nn.features import Features
from tgp_top.nn.moving import moved_to
from tgp_top.nn.trainable_head import TrainableHead
from tgp_top.terms import Extra, distinct_names
from tgp_top.typing import (
    EdgeType,
    EffortName,
    Graphs,
    HeadName,
    HoldOuts,
    Ids,
    Index,
    ModePair,
    NamedGraphs,
    NamedTuples,
    Numbers,
    RelatedTables,
    Times,
)

# A compiled graph can hold a number, but no Python object.
_LIVE: "weakref.WeakValueDictionary[int, TOPPredictor]" = weakref.WeakValueDictionary()
_HANDLES = itertools.count()


# It waits for the device and fills caches, so a CUDA graph must not record it.
_UNSAFE: Any = {"tags": (torch.Tag.cudagraph_unsafe,)} if torch.__version__ >= "2.8" else {}


@torch.library.custom_op("tgp_top::features", mutates_args=(), **_UNSAFE)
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
    return _LIVE[handle]._features.of(index, mode, training, times).to(like.dtype).contiguous()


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


def _task_of(
    read: Resolved,
    mode: int | None,
    seed: int,
    extra: Mapping | None,
    asked: HeadOptions,
    horizon: Any,
    one_way: bool = False,
    counts_repeats: bool = True,
    tests_graphs: bool = True,
) -> Task:
    """A state dict of version 1 is ``one_way``: it took links that are listed once for directed."""
    found = read.relation
    task = make_task(
        found.graphs,
        cast(Index, found.tuples),
        mode=mode,
        node_types=found.node_types,
        symmetric=None if one_way and found.is_listed_once else found.symmetric,
        seed=seed,
        columns=found.columns,
        related=found.related,
        counts_repeats=counts_repeats,
        matching=found.matching,
    )
    task = with_question(task, horizon, read.conventions)
    task = without_relation(with_extra(task, read, extra, may_have_head(task, asked)))
    return without_memorised(task)[0] if tests_graphs and not task.matching else task


def _same_task(task: Task, **reading: bool) -> Task:
    return task


class TOPPredictor(torch.nn.Module):
    """The model of :class:`~tgp_top.TOP` as a module, from ``edge_label_index`` to logits.

    It is fitted when it is built, to ``edge_index`` alone. Add its logits to a GNN's, or give its
    :meth:`features` to a head of your own. In training mode a known link gets the score that it
    would have if it had been held out, so the loop sees what it will see on new links.

    The parameters are a correction to the fitted head, and start at zero. A ``state_dict`` holds
    that head and its correction, and names its terms, which loading builds from the same data.

    Args:
        data: A ``Data``, a ``HeteroData`` or a ``TemporalData``. With ``tuples``, any graphs that
            ``TOP.fit`` takes. Or a fitted :class:`~tgp_top.TOP`, which is not fitted again.
        edge_type: The edges of a ``HeteroData`` to predict. Paths follow its other edge types.
        tuples: The known tuples, in place of edges: ``[J, N]``, or any form that ``TOP.fit`` takes.
        node_types: With ``tuples``, the node type of each mode.
        symmetric: Two modes in which ``tuples`` are symmetric.
        mode: The mode that queries rank, if only the answers to one query compete.
        labels: As in ``TOP.fit``: a number for each link, or the name of an edge attribute.
        values: Likewise. The output is then in their units.
        weights: Likewise.
        edge_weight: The attribute that holds the edges' weights, or ``None`` to ignore them.
        effort: As in :class:`~tgp_top.TOP`.
        head: Likewise.
        bank: Likewise.
        hold_out: Likewise.
        matching: Likewise.
        seed: Seeds the folds and any sampling.
        cache_bytes: The most memory for cached features, in training mode and again in eval mode.
        progress: Whether to show progress bars. By default they show on a terminal.
        relations: The edge attribute of a ``Data`` that holds each edge's relation. The module
            then takes (head, relation, tail) triples, ``[3, B]``.
        times: As in ``TOP.fit``; a ``TemporalData`` has its own. Each call then takes the times of
            its links, and in either mode a link sees only the events before its own time.
        horizon: As in ``TOP.fit``.
        context: Likewise. Each call then takes the context of its links.
        ids: As in ``TOP.fit``, for tuples in a data frame. Calls then take ids too.
        columns: Likewise.
        threshold: Likewise.
        related: Likewise.
        extra: Likewise.

    Attributes:
        ids: The ids of each node type, if it was given any.
        notes: What it made of each table and attribute, as in ``TOP.notes``.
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

    ids: dict[str, list[str]] | None = None
    _scale = Scale()
    _conventions: Conventions = MappingProxyType({})

    @with_lists
    def __init__(
        self,
        data: "Data | TemporalData | Graphs | NamedGraphs | TOP",
        edge_type: EdgeType | None = None,
        *,
        tuples: "Index | NamedTuples | None" = None,
        node_types: Sequence[str] | None = None,
        symmetric: ModePair | None = None,
        mode: int | str | None = None,
        labels: Numbers | str | None = None,
        values: Numbers | str | None = None,
        weights: Numbers | str | None = None,
        edge_weight: str | None = "auto",
        effort: EffortName = "medium",
        head: HeadName = "auto",
        bank: Mapping[str, Sequence[str] | float | None] | None = None,
        hold_out: HoldOuts = "auto",
        matching: bool | None = None,
        seed: int = 0,
        cache_bytes: int = 2**31,
        progress: bool | None = None,
        relations: str | None = None,
        times: "Times | None" = None,
        ids: Mapping[str, Ids] | None = None,
        columns: Mapping[str, ColumnName] | None = None,
        threshold: str | None = None,
        related: "RelatedTables | None" = None,
        extra: "Mapping[str, Extra] | None" = None,
        horizon: Any = None,
        context: Any = None,
    ) -> None:
        super().__init__()
        asked = HeadOptions(head, bank, hold_out, effort, matching)
        seed = check_count(seed, "seed", 0)
        budget = check_count(cache_bytes, "cache_bytes", 0)
        known = {
            "labels": labels,
            "values": values,
            "weights": weights,
            "times": times,
            "context": context,
        }
        given = Relation(data, tuples, node_types, symmetric, known)  # type: ignore[arg-type]
        given = given._replace(matching=asked.asks_for_matching())
        dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
        with own_state():
            if isinstance(data, TOP):
                others = edge_type, tuples, mode, bank, extra, horizon, related, relations, ids
                if any(x is not None for x in (*others, *known.values())):
                    raise ValueError("a fitted model brings its own tuples and settings")
                self._adopt(data, budget, progress)
            else:
                how: Any = {
                    "edge_type": edge_type,
                    "edge_weight": edge_weight,
                    "relations": relations,
                }
                read = read_fit(
                    given, None, ids, Roles(columns, threshold=threshold), related=related, **how
                )
                self._read_from(read)
                if isinstance(mode, str):
                    mode = Vocabulary({}, read.relation.node_types or (), read.conventions).mode(
                        mode
                    )
                self._task_of: Any = partial(_task_of, read, mode, seed, extra, asked, horizon)
                self._features = Features(self._task_of, asked, budget, progress)
            task = self._features.task
            self.head = TrainableHead(self._features.head).to(dtype)
        self.node_types = tuple(n.name for n in task.nodes)
        self.sizes = tuple(self._features.terms.sizes)
        self._measure()
        self._register()

    def _read_from(self, read: Resolved) -> None:
        found = read.relation
        self.ids = cast(Any, read.ids)
        self.notes = read.notes
        self._conventions = read.conventions
        self._weight_unit = weight_unit(found.columns.get("weights"))
        origin = 0 if found.columns.get("values") is None else Scale.of(values_of(found)).origin
        if origin:
            warn(f"the values lie too near {origin:g} for single precision: subtract that first")

    def _adopt(self, model: TOP, budget: int, progress: bool | None) -> None:
        model._require_fit()
        state = model._state
        if tuple(state.scorer.main.sizes) != model.sizes:
            raise ValueError("the model has nodes from add_nodes; call its update() first")
        self.ids = model.ids
        self.notes = model.notes
        self._conventions = model._conventions
        self._weight_unit = state.training.weight_unit
        self._scale = model._scale
        self._task_of = partial(
            _same_task, state.past.line.task if state.past else fitted_task(model)
        )
        fitted = Fitted(state.scorer, model.settings, state.result)
        self._features = Features(self._task_of, HeadOptions("none"), budget, progress, fitted)

    @property
    def feature_names(self) -> list[str]:
        """Those of the columns of :meth:`features`. A term may enter on several scales."""
        columns = self._features.terms.columns
        names = distinct_names(column.name for column in columns)
        terms = self.head.source.tolist()
        return [names[x] + ", rescaled" * terms[:place].count(x) for place, x in enumerate(terms)]

    @property
    def _own_tuples(self) -> KnownTuples:
        return self._features.known

    def _measure(self) -> None:
        self.num_features = len(self.head.source)
        self.settings = self._features.settings
        terms = self._features.terms
        self._width = len(terms.columns)
        self._queries = terms.batch_size(Queries(self._features.task.train))

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        text = bytearray(self._features.describe().encode())
        destination[f"{prefix}terms"] = torch.frombuffer(text, dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        """Before the head loads its numbers, it and the kernels take the stored shape."""
        terms = state_dict.pop(f"{prefix}terms", None)
        errors = args[-1]
        super()._load_from_state_dict(state_dict, prefix, *args)
        try:
            stored = TrainableHead.stored(state_dict, f"{prefix}head.")
        except KeyError:  # The head names what is missing.
            return
        like = self._features.head.center
        try:
            with own_state():
                text = None if terms is None else bytes(terms.tolist()).decode()
                self._features.restore(text, stored.to(like), self._task_of)
                self.head.hold(self._features.head)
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
            self._features = moved_to(self._features, self.head.center.device)
        return self

    def reset_parameters(self) -> None:
        """Goes back to the fitted head."""
        self.head.reset_parameters()

    @with_lists
    def append(
        self,
        events: "Index | TemporalData",
        times: "Times | None" = None,
        *,
        labels: Numbers | str | None = None,
        values: Numbers | str | None = None,
        weights: Numbers | str | None = None,
        context: Any = None,
    ) -> None:
        """Lets a predictor with times see more events, such as those of validation and test. Only
        later links do see them, and the head stays as it is. New nodes join by their numbers.

        Args:
            events: ``[J, M]``, or a ``TemporalData``.
            times: Their times.
            labels: Their labels, if the first events had some.
            values: Likewise.
            weights: Likewise.
            context: Likewise.
        """
        past = self._features.terms.past
        if past is None:
            raise ValueError("append needs a predictor that was built with times")
        columns = {
            "labels": labels,
            "values": values,
            "weights": weights,
            "times": times,
            "context": context,
        }
        index, columns, ids, sizes = self._events(events, columns, "events")
        with own_state():
            self._follow(past.with_events(index, columns, self._weight_unit), ids, sizes)

    def _events(
        self, events: Any, columns: Mapping[str, Any], label: str
    ) -> tuple[Tensor, dict, Any, list]:
        """As numbers, with their columns, and the ids and the sizes that hold their new nodes."""
        index, columns = in_one_form(self, events, columns)
        ids = self.ids
        if has_ids(index):
            names = Vocabulary.of(self)
            file = read_named(names, index, "add", columns, Roles(), label)
            index, fresh = with_new_ids(names, file)
            columns = file.columns
            ids = {name: [*old, *fresh.get(name, ())] for name, old in names.ids.items()}
        index = as_index(index, len(self.sizes), label)
        sizes = (
            [len(ids[x]) for x in self.node_types]
            if ids
            else sizes_with(index, self.sizes, self.node_types)
        )
        columns["context"] = encoded(columns.get("context"), index.size(1), self._conventions)
        return check_index(index, sizes, self.node_types, what=label), columns, ids, sizes

    def _follow(self, line: Any, ids: Any, sizes: list[int]) -> None:
        self.ids = ids
        self.sizes = tuple(sizes)
        line = replace(line, sizes=sizes)
        self._features.adopt(self.settings, replace(self._features.fitted, inner=line))

    def _seeing(self, history: Any, index: Any, times: Any) -> Self:
        """A copy with the same parameters, in which each source has some private events."""
        past: Any = self._features.terms.past
        if past is None or not past.line.takes_history:
            raise ValueError(
                "history needs a predictor of true tuples with times, in which no source is ever "
                "an answer, such as users and items. Use append, or TOP.predict"
            )
        other = copy.copy(self)
        other._features = copy.copy(self._features)
        rows, columns, ids, sizes = self._events(history, {}, "history")
        other._follow(past.line, ids, sizes)
        asked, times = to_index(other, index, None, times)
        with own_state():
            line = past.private(rows, columns, self._weight_unit, as_index(asked), times)
        other._follow(line, ids, sizes)
        return other

    def _terms(self, index: Tensor, mode: int | None, times: Any) -> Tensor:
        like = self.head.center
        if not torch.compiler.is_compiling():
            return self._features.of(index, mode, self.training, times).to(like.dtype)
        if isinstance(times, (int, float)):  # The compiler of torch 2.6 knows no union.
            times = torch.tensor(times, dtype=torch.float64 if isinstance(times, float) else None)
        each = 1 if mode is None else self.sizes[mode]
        width = self._width + 1
        return _opaque_features(index, times, like, self._handle, mode, self.training, each, width)

    def _logits(self, index: Tensor, mode: int | None, times: Any) -> Tensor:
        terms = self._terms(index, mode, times)
        return self._scale.restore(self.head(terms) + terms[:, -1]).to(self.head.weight.dtype)

    def _read(self, index: Any, skip: int | None, times: Any, context: Any) -> tuple[Tensor, Any]:
        if not isinstance(index, Tensor) or context is not None:
            index, times = to_index(self, listed(index), skip, listed(times), context)
        if "encoded_context" in self._conventions:
            check_context(times, len(index[0]), self._conventions)
        rows = list(guard_index(index, self.sizes, self.node_types, skip))
        if skip is not None:
            rows[skip] = torch.zeros_like(rows[skip])
        return torch.stack(rows).to(self.head.center.device), times

    def features(
        self, edge_label_index: Tensor, times: "Times | None" = None, context: Any = None
    ) -> Tensor:
        """The head's inputs for links ``[2, B]``: ``[B, num_features]``, each of size about one.

        In training mode all are computed without one tenth of the known links, which includes
        the link itself. So nothing in them marks a known link but what marks a new one too.
        With ``times``, they are computed from the earlier events instead.
        """
        index, times = self._read(edge_label_index, None, times, context)
        return self.head.inputs(self._terms(index, None, times)).to(self.head.weight.dtype)

    def forward(
        self,
        edge_label_index: Tensor,
        times: "Times | None" = None,
        context: Any = None,
        *,
        history: Any = None,
    ) -> Tensor:
        """The logits ``[B]`` of links ``[2, B]``, or of tuples ``[J, B]``, at any ``times`` and in
        any ``context``. With times, ``history`` is as in ``TOP.predict``."""
        if torch.compiler.is_compiling() and not (context is None and history is None):
            # These are read as tables, which a compiler cannot trace.
            return torch.compiler.disable(self.forward)(
                edge_label_index, times, context, history=history
            )
        if history is not None:
            other = self._seeing(history, edge_label_index, times)
            return other.forward(edge_label_index, times, context)
        index, times = self._read(edge_label_index, None, times, context)
        return self._logits(index, None, times)

    def score(self, index: Tensor, times: "Times | None" = None, context: Any = None) -> Tensor:
        """Calls the module, under the name that estimators and evaluators use."""
        return self(index, times, context)

    def score_all(
        self, index: Tensor, mode: int | str, times: "Times | None" = None, context: Any = None
    ) -> Tensor:
        """The logit of every node of graph ``mode`` in each query. Returns ``[B, n_mode]``.

        Args:
            index: The queries, ``[J, B]``. Row ``mode`` is ignored.
            mode: The position or the name of the graph to rank.
            times: Those of the queries.
            context: Likewise.
        """
        mode = mode_of(self, mode)
        index, times = self._read(index, mode, times, context)
        blocks = index.split(self._queries, 1)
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
