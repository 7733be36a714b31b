"""From one score to its explanation: its shares by term and by known tuple, and their reasons."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.data import Queries
from tgp_top.model.estimator import Estimator
from tgp_top.model.head.scorer import HeadScorer
from tgp_top.model.reasons.choice import reasons_for
from tgp_top.terms import CONVEX, LINKED, Facts, Scorer, Share, distinct_names, features, share_out

if TYPE_CHECKING:
    from pandas import DataFrame

_REST = "everything else"


class Credits:
    """One table, by term and by known tuple, from which both views of an explanation follow.

    A term's credits need not add up to it: a walk between a link's two nodes, for one, rests on
    no single tuple.
    """

    def __init__(self, like: Tensor) -> None:
        """``like`` has a number for each known tuple."""
        self.terms: dict[str, float] = {}
        self.by_tuple: dict[str, Tensor] = {}
        #: What the terms between the tuple's two ends add, by the kind of their reasons.
        self.between = dict.fromkeys(("own", "links", "likeness"), 0.0)
        #: What each tuple adds through the other terms.
        self.direct = torch.zeros_like(like)
        #: What the terms add whose only reason is their title.
        self.titled: dict[str, float] = {}

    def add(self, title: str, amount: float, parts: Tensor | None, kind: str | None = None) -> None:
        self.terms[title] = self.terms.get(title, 0.0) + amount
        if parts is not None:
            self.by_tuple[title] = parts + self.by_tuple.get(title, 0)
        if kind == "title":
            self.titled[title] = self.terms[title]
        elif kind is not None:
            self.between[kind] += amount
        elif parts is not None:
            self.direct += parts

    def add_convex_fit(
        self, share: Share, known: Tensor, names: Sequence[str], is_bounded: bool
    ) -> None:
        """It gets a term for each set of nodes that known tuples have in common with the cell. A
        known tuple gets exactly what it adds, unless the score ``is_bounded``: then that is shared
        out as a head's terms are."""
        parts = share.by_tuple
        assert parts is not None
        if is_bounded:
            parts = share_out(share.amount, parts * (share.amount * parts > 0))
        patterns, group = (
            (known == share.nodes[:, None]).cpu().byte().unique(dim=1, return_inverse=True)
        )
        for number, pattern in enumerate(patterns.t().tolist()):
            shared = " and ".join(name for name, same in zip(names, pattern, strict=True) if same)
            title = f"with the same {shared}" if shared else "of similar nodes"
            own = parts * (group == number).to(parts)
            self.add(f"known tuples {title}", float(own.sum()), own)


class Account(NamedTuple):
    """What an explanation unpacks as."""

    score: float
    index: Tensor  # type: ignore[assignment]
    contributions: Tensor
    remainder: float


def _facts(model: Estimator, cell: Queries) -> Facts:
    seen = model._state.training
    known = model._own_tuples
    verb = (model._conventions.get("edges", {}).get("type") or ["", ""])[1]
    facts = Facts(
        model.ids or {},
        model.node_types,
        model.sizes,
        model.symmetric,
        LINKED if verb in ("", "to") else verb,
        {name: side.nodes for name, side in seen.sides.items()},
        on_host(known.index),
        seen.kind,
        seen.mode,
        seen.related,
        np.arange(known.index.size(1)),
        None if known.targets is None else on_host(known.targets),
    )
    for name, files in model._conventions.get("graphs", {}).items():
        if encodings := [each["encoding"] for each in files if "encoding" in each]:
            from tgp_top.io.graphs.feature_encoding import column_names

            names = [table for each in encodings for table in column_names(each)]
            facts.feature_names = {**facts.feature_names, name: names}
    facts = known.seen_from(cell, facts)
    if facts.targets is not None:
        facts.targets = facts.targets.astype(float) + model._scale.origin
    return facts


def explain_cell(model: Estimator, cell: Queries, k: int, cls: type) -> Any:
    """As an instance of ``cls``, which lists the ``k`` known tuples that add most."""
    scorer = model._state.scorer
    known = model.known
    scores = model._score(replace(cell, index=cell.index.clone()))
    score = float(scores)
    nothing = scores.new_zeros(known.size(1))
    credits = Credits(nothing)
    names = [f"node of graph {name}" if name.isdecimal() else name for name in model.node_types]
    for share in scorer.shares(cell, known):
        if share.column.title == CONVEX:
            credits.add_convex_fit(share, known, names, "head" in model.settings)
        else:
            credits.add(share.column.title, share.amount, share.by_tuple, share.column.reasons)

    facts = _facts(model, cell)
    citable = torch.from_numpy(facts.places).to(known.device)
    best, position = sum(credits.by_tuple.values(), nothing)[citable].topk(min(k, len(citable)))
    listed = citable[position]
    found = cls(score, known[:, listed], best, score - float(best.sum()))
    found.terms = dict(sorted((x for x in credits.terms.items() if x[1]), key=lambda x: -x[1]))
    found.terms[_REST] = score - sum(credits.terms.values())
    rows = (credits.by_tuple.get(title, nothing) for title in found.terms)
    found._table = torch.stack(
        [torch.cat([x[listed], x.index_fill(0, listed, 0).sum()[None]]) for x in rows]
    )
    found._ids = model.ids
    found._node_types = model.node_types

    amounts = on_host(credits.direct[citable])
    own = scorer.reasons(cell, facts)
    found._evidence = reasons_for(
        facts, cell.index[:, 0].tolist(), amounts, credits.between, own, credits.titled
    )
    found.reasons = [reason.text for reason in found._evidence]
    named = dict.fromkeys(place for reason in found._evidence for place in reason.tuples)
    found.named = known[:, citable[[*named]]]
    return found


def feature_frame(scorer: Scorer, cells: Queries) -> "DataFrame":
    """The terms under its head, or else its own score."""
    import pandas as pd

    terms = scorer.inner if isinstance(scorer, HeadScorer) else scorer
    names = distinct_names(column.name for column in terms.columns)
    if len(cells) == 0:
        return pd.DataFrame(columns=names, dtype=np.float32)
    if (cells.index != cells.within(terms.sizes).index).any():
        raise ValueError("the head has no terms for a node from add_nodes; call update() first")
    cells = replace(cells, tolerance=terms.tolerance(len(terms.sizes) - 1, 1))
    found = terms.in_batches(
        cells, len(cells), lambda x: features(terms.columns, terms.cells(x)).t()
    )
    return pd.DataFrame(on_host(found), columns=names)
