"""The questions that a fitted model answers."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top._calls import public
from tgp_top._checks import check_count
from tgp_top._memory import require_memory
from tgp_top.arguments import (
    Candidates,
    are_node_numbers,
    check_context,
    has_ids,
    in_one_form,
    is_flat,
    mode_of,
    one_query,
    to_candidates,
    to_excluded,
    to_index,
)
from tgp_top.data import Excluded, KnownTuples, Queries, Scale, as_rows, check_index
from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.io.options import Conventions
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.planner import Best, Planner
from tgp_top.model.top_k import NOTHING, Barred, Restrictions, best_listed, best_tuples
from tgp_top.terms import ConvexScore
from tgp_top.typing import Index, ModePair, Nodes, Query, Settings, Times

_QUERIES_AT_ONCE = 2**14  # Their known answers are listed together.


def _check_tolerance(tolerance: float) -> float:
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 <= tolerance < 1:
        raise ValueError(f"tolerance must be at least 0 and below 1, got {tolerance!r}")
    return float(tolerance)


def check_repeats(repeats: bool | None) -> bool | None:
    if not isinstance(repeats, bool | None):
        raise TypeError(f"repeats must be True, False or None, got {repeats!r}")
    return repeats


class Answering:
    """Checks a question, and puts it to the scorer."""

    symmetric: ModePair | None
    settings: Settings
    _conventions: Conventions
    _state: Any  # what a file holds of the fit; unless `_plan` says otherwise, a scorer

    def _plan(self) -> Planner:
        return Planner(
            ConvexScore(self._state, self.sizes, self.symmetric), KnownTuples(self._known)
        )

    def _cold_nodes(self, modes: Sequence[int]) -> Tensor:
        """Marks the nodes of one type that surely have no edge, and no tuple in these modes."""
        return torch.zeros(self.sizes[modes[0]], dtype=torch.bool, device=self._device)

    def _unreached(self, mode: int) -> Tensor:
        """Marks the cold nodes whose queries get the most popular answers."""
        return self._cold_nodes([mode])

    def _offered(self, mode: int) -> Tensor | None:
        """Marks the nodes that may be recommended unasked, unless all may."""
        return None

    def _describe(
        self,
        node_types: Sequence[str],
        sizes: Sequence[int],
        ids: dict[str, list[str]] | None,
        known: Tensor,
    ) -> None:
        """``known`` may be empty if the terms keep the tuples."""
        self.node_types = tuple(node_types)
        self.sizes = tuple(sizes)
        self.ids = ids
        self._known = known
        self._device = known.device
        self._planned: Planner | None = None
        self._unreached_nodes: list[Tensor] = []
        self._likeness: dict[str, Any] = {}
        self._never_alike: Sequence[Sequence[int]] | None = None

    @property
    def known(self) -> Tensor:
        """The distinct training tuples, ``[J, N]``."""
        return self._own_tuples.index

    @property
    def _apart(self) -> Sequence[Sequence[int]]:
        """The modes of one node type in which no tuple pairs a node with itself."""
        if self._never_alike is None:
            self._never_alike = self._own_tuples.apart(self.node_types)
        return self._never_alike

    @property
    def _planner(self) -> Planner:
        if self._planned is None:
            self._planned = self._plan()
        return self._planned

    def _require_fit(self) -> None:
        if not hasattr(self, "sizes"):
            raise RuntimeError(f"this {type(self).__name__} is not fitted: call fit first")

    def _mode(self, mode: int | str) -> int:
        self._require_fit()
        return mode_of(self, mode)

    def _read(
        self, index: Any, mode: int | None = None, times: Any = None, context: Any = None
    ) -> tuple[Tensor, Any]:
        """Checked node numbers with zeros in row ``mode``, and any times and context."""
        self._require_fit()
        index, times = to_index(self, index, mode, times, context)
        index = check_index(index, self.sizes, self.node_types, skip=mode)
        index = index.to(self._device, copy=True)
        if mode is not None:
            index[mode] = 0
        return index, times

    def _asked(self, index: Any, mode: int | None, times: Any, context: Any = None) -> Queries:
        index, times = self._read(index, mode, times, context)
        return self._queries(index, mode or 0, times)

    def _queries(self, index: Tensor, mode: int, times: Any) -> Queries:
        check_context(times, index.size(1), self._conventions)
        return self._own_tuples.queries(index, mode, times)

    def _usual_score(self, index: Tensor) -> Tensor:
        """With no time, and in the usual context."""
        return self._score(self._own_tuples.queries(index.clone()))

    @property
    def _own_tuples(self) -> KnownTuples:
        self._require_fit()
        return self._planner.known

    @property
    def _scale(self) -> Scale:
        return Scale(**self._conventions.get("scale", {}))

    def _marked(self, candidates: Nodes, mode: int) -> Tensor:
        """A mask over the nodes of one mode, from their numbers."""
        nodes = torch.as_tensor(candidates, device=self._device)
        size = self.sizes[mode]
        if nodes.dim() != 1:
            raise ValueError(f"candidates must be a list of nodes, got shape {list(nodes.shape)}")
        marked = torch.zeros(size, dtype=torch.bool, device=nodes.device)
        if len(nodes):
            name = self.node_types[mode]
            marked[check_index(nodes[None], [size], [name], what="candidates")[0]] = True
        return marked

    @public
    def score(
        self,
        index: "Index | Query",
        *,
        times: "Times | None" = None,
        context: Any = None,
        tolerance: float = 0.0,
    ) -> Tensor:
        """Scores tuples ``[J, B]``. Returns ``[B]``; higher is likelier.

        Args:
            index: The tuples: node numbers, or ids in a data frame or a list.
            times: After a fit with times, when each is asked about, or one time for all. A score
                rests on the events strictly before its time. By default that is after the last.
            context: After a fit with a context, that of each tuple or one for all: a frame, a
                mapping of columns, or an array ``[B, C]``. A frame of tuples has its own columns.
            tolerance: As in :meth:`recommend`, but exact by default.
        """
        cells = self._asked(index, None, times, context)
        return self._score(replace(cells, tolerance=_check_tolerance(tolerance)))

    def _score(self, cells: Queries) -> Tensor:
        index = cells.index
        if len(cells) == 0:
            return torch.empty(0, device=index.device)
        if self.symmetric is not None:  # One order, so that even the rounding is symmetric.
            index[list(self.symmetric)] = index[list(self.symmetric)].sort(0).values
        return self._scale.restore(self._planner.score(cells))

    @public
    def score_all(
        self,
        index: "Index | Query",
        mode: int | str,
        *,
        times: "Times | None" = None,
        context: Any = None,
    ) -> Tensor:
        """Scores every node of graph ``mode`` in each query. Returns ``[B, n_mode]``.

        Args:
            index: The queries, ``[J, B]``, whose row ``mode`` is ignored; or their ids.
            mode: The position or the name of the graph to rank.
            times: As in :meth:`score`.
            context: Likewise.
        """
        return self._score_all(self._asked(index, self._mode(mode), times, context))

    def _score_all(self, queries: Queries) -> Tensor:
        count = len(queries)
        size = self.sizes[queries.mode]
        if count == 0:
            return torch.empty(0, size, device=self._device)
        if count * size > BLOCK_CELLS:
            what = f"a table of {count:,} by {size:,} scores"
            advice = "Pass fewer queries, or use recommend."
            require_memory(8 * count * size, self._device, what, advice)
        return self._scale.restore(self._planner.score_all(queries))

    def _excluded(self, queries: Queries, barred: Barred) -> Excluded:
        """What is barred, and a query's own node where none may be."""
        mode = queries.mode
        known = self._own_tuples
        every = torch.arange(len(queries), device=self._device)
        parts = [known.in_basket(queries)]
        if not (known.repeats if barred.repeats is None else barred.repeats):
            parts.append(known.answers(queries))
        if barred.listed is not None:
            parts.append(barred.listed.of(queries.index))
        parts += [(every, queries.index[sum(pair) - mode]) for pair in self._apart if mode in pair]
        allowed = self._offered(mode) if barred.allowed is None else barred.allowed
        return Excluded.of_pairs(parts)._replace(allowed=allowed)

    def _answerable(self, queries: Queries) -> Tensor:
        """Marks the queries that do not themselves pair a node with itself where none may."""
        index = queries.index
        pairs = [index[a] != index[b] for a, b in self._apart if queries.mode not in (a, b)]
        return torch.stack([index[0] >= 0, *pairs]).all(0)

    def _unknown_scores(
        self, index: Tensor, mode: int, barred: Barred = NOTHING, time: Any = None
    ) -> Tensor:
        """:meth:`score_all`, with ``-inf`` for what is not to be recommended."""
        queries = self._queries(index, mode, time)
        scores = self._score_all(queries)
        scores[self._excluded(queries, barred).mask(*scores.shape)] = -torch.inf
        return scores.masked_fill_(~self._answerable(queries)[:, None], -torch.inf)

    def _cold(self, index: Tensor, mode: int) -> Tensor:
        """The places of the queries to which no evidence leads."""
        if not self._unreached_nodes:
            self._unreached_nodes = [self._unreached(j) for j in range(len(self.sizes))]
        marks = [marked[index[j]] for j, marked in enumerate(self._unreached_nodes) if j != mode]
        return torch.stack(marks).all(0).nonzero()[:, 0] if marks else index[0, :0]

    def _best(self, queries: Queries, k: int, barred: Barred, tolerance: float | None) -> Best:
        queries.closed = self._excluded(queries, barred)
        scores, nodes = self._planner.recommend(queries, k, tolerance)
        cold = self._cold(queries.index, queries.mode)
        if len(cold):
            scores[cold], nodes[cold] = self._planner.most_popular(queries[cold], k, tolerance)
        is_void = ~self._answerable(queries)[:, None]
        scores = self._scale.restore(scores.masked_fill_(is_void, -torch.inf))
        return scores, nodes.masked_fill_(is_void, -1)

    def _barred(self, mode: int, candidates: Any, exclude: Any, repeats: bool | None) -> Barred:
        """From the arguments of :meth:`recommend`, in which numbers are first of all nodes."""
        size = len(self.sizes)
        names = Vocabulary.of(self, numbered=False)
        query = one_query({j: 0 for j in range(size) if j != mode}, size)
        found = Candidates({})
        if candidates is not None and are_node_numbers(candidates, names, mode):
            found = Candidates({mode: candidates})
        elif candidates is not None:
            found = to_candidates(Vocabulary.of(self), query, candidates, "error")
        if exclude is not None:
            are_ids = names.ids and is_flat(exclude) and not isinstance(exclude, Tensor)
            if are_ids or has_ids(exclude := in_one_form(self, exclude, {})[0]):
                exclude = to_excluded(Vocabulary.of(self), query, exclude)
            else:
                exclude = self._read(exclude)[0]
        return Restrictions.of(self, found, exclude, repeats).on([mode], self.symmetric)

    @public
    def recommend(
        self,
        index: "Index | Query",
        mode: int | str,
        k: int = 10,
        candidates: "Nodes | Query | None" = None,
        exclude: "Index | Query | None" = None,
        *,
        times: "Times | None" = None,
        context: Any = None,
        repeats: bool | None = None,
        tolerance: float | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The best ``k`` completions of each query, with known tuples left out.

        A node is paired with itself only if some known tuple does that. A query whose nodes
        have no tuple and no edge gets the most popular answers.

        Args:
            index: The queries, ``[J, B]``, whose row ``mode`` is ignored; or their ids.
            mode: The position or the name of the graph to rank.
            k: How many to return.
            candidates: The nodes of graph ``mode`` that may be returned; all by default. In a
                table of tuples, each query has its own.
            exclude: Tuples ``[J, M]`` that may not be returned, beside the known ones.
            times: As in :meth:`score`. Only the tuples before a query's time are known to it.
            context: As in :meth:`score`.
            repeats: Whether known tuples may be returned. By default they are only after a fit
                with times in which some tuple came again.
            tolerance: On a large problem only a shortlist of each query's candidates is scored.
                Zero scores them all, exactly. Above zero, evidence is not passed along an edge that
                would carry less than this share of it, and a smaller one gives longer shortlists.
                By default terms are exact, unless a convex fit on large graphs makes that slow.

        Returns:
            Scores and nodes, each ``[B, k]``, best first. Where a query has fewer candidates,
            the remaining places hold node -1 and score ``-inf``.
        """
        mode = self._mode(mode)
        k = check_count(k, "k")
        index, times = self._read(index, mode, times, context)
        queries = self._queries(index, mode, times)
        tolerance = None if tolerance is None else _check_tolerance(tolerance)
        if k * index.size(1) > BLOCK_CELLS:
            what = f"a list of {k:,} answers to each of {index.size(1):,} queries"
            require_memory(24 * k * index.size(1), index.device, what, "Ask for fewer at a time.")
        barred = self._barred(mode, candidates, exclude, check_repeats(repeats))
        if index.size(1) == 0:
            return torch.empty(0, k, device=index.device), index.new_empty(0, k)
        if barred.only is not None:
            owner, scores, cells = best_listed(self, index, [mode], k, barred, times)
            places = as_rows(owner, torch.arange(len(owner), device=owner.device), index.size(1), k)
            scores = pad(scores, (0, 1), value=-torch.inf)
            nodes = pad(cells[mode], (0, 1), value=-1)
            return scores[places], nodes[places]
        batches = torch.arange(len(queries), device=index.device).split(_QUERIES_AT_ONCE)
        parts = [self._best(queries[rows], k, barred, tolerance) for rows in batches]
        scores, nodes = map(torch.cat, zip(*parts, strict=True))
        return scores, nodes

    @public
    def top_tuples(self, k: int = 10) -> tuple[Tensor, Tensor]:
        """The best ``k`` unknown tuples overall, or all if there are fewer.

        Every tuple is scored, so this is refused above 10^10 of them.

        Returns:
            Scores ``[k]`` and tuples ``[J, k]``, best first. A symmetric relation lists each
            tuple one way round.
        """
        self._require_fit()
        return best_tuples(self, self._unknown_scores, {}, check_count(k, "k"))
