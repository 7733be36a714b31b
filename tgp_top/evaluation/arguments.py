"""The tuples on which a model is measured, read in one way for every measure."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top._times import as_times, parted
from tgp_top.arguments import has_ids, in_context, in_one_form, is_read, mode_of, read_named
from tgp_top.data import KnownTuples, as_index, check_index, check_mode, check_symmetric, mirror
from tgp_top.io.options import NONE, Roles
from tgp_top.io.vocabulary import Vocabulary


@dataclass(frozen=True)
class TestSet:
    """Test tuples as node numbers, and what is asked about them."""

    index: Tensor
    mode: int | None = None  # the one to rank
    known: KnownTuples | None = None  # says what is no candidate
    times: np.ndarray | None = None
    labels: Any = None
    values: Any = None
    offered: Tensor | None = None  # marks the only candidates, unless all nodes are


def checked(model: object, index: Any, what: str, count: int | None = None) -> Tensor:
    """As an index of the model's nodes. One that does not tell its sizes has ``count`` modes."""
    sizes = getattr(model, "sizes", None)
    if isinstance(sizes, tuple):
        return check_index(index, sizes, getattr(model, "node_types", None), what=what)
    index = as_index(index, count, what)
    return check_index(index, [2**63] * len(index), what=what)


def _read_known(model: object, known: Any, test: Tensor, is_timed: bool) -> KnownTuples:
    if isinstance(known, KnownTuples):
        return known
    known = in_one_form(model, known, {})[0]
    if has_ids(known):
        plain = {} if is_read(known) else dict.fromkeys(("labels", "values", "times"), NONE)
        known = read_named(
            Vocabulary.of(model), known, "skip", plain, Roles(), "known"
        ).listed_index
    pair = check_symmetric(getattr(model, "symmetric", None), len(test))
    found = KnownTuples(mirror(checked(model, known, "known", len(test)), pair))
    if is_timed and 2 * int(found.is_trained_on(test, None).sum()) > test.size(1):
        warn(
            "known holds most of the test tuples, so a query's later answers do not compete, "
            "and the figures may be too good. With times, leave known out"
        )
    return found


def _of_named_nodes(test: TestSet) -> TestSet:
    if test.known is None or test.mode is None or test.times is None:
        return test
    kept = ~test.known.is_unnamed(test.index, test.mode, test.times).cpu()
    if not kept.any():
        raise ValueError("each test event is the first to name its answer, so none can be ranked")
    if not kept.all():
        warn(
            f"left out {int((~kept).sum()):,} of {len(kept):,} test events, each of which is the "
            "first to name its answer. No model could have offered that node"
        )
    return replace(
        test, index=test.index[:, kept.to(test.index.device)], times=test.times[kept.numpy()]
    )


def read_test(
    model: object,
    test: Any,
    mode: int | str | None,
    known: Any,
    columns: Mapping[str, Any],
    what: str = "test",
) -> TestSet:
    """From the arguments of :func:`~tgp_top.evaluate`. Without ``known``, the model's own tuples
    are no candidates."""
    if mode is not None:  # Without these keys, events do not bring the attributes of the fit.
        columns = {k: x for k, x in columns.items() if x is not None or k in ("times", "context")}
    test, columns = in_one_form(model, test, columns)
    if has_ids(test):
        file = read_named(Vocabulary.of(model), test, "skip", columns, Roles(), what)
        test = file.listed_index
        columns = file.columns
        if mode is not None:  # Only the true tuples are to be found.
            true = on_host(columns["labels"] == 1) if "labels" in columns else slice(None)
            test = test[:, true]
            columns = {role: columns[role][true] for role in columns.keys() & {"times", "context"}}
    index = checked(model, test, what)
    if index.size(1) == 0:
        raise ValueError(f"there is no test tuple to evaluate: {what} is empty")
    times = columns.get("times")
    usual = getattr(model, "_conventions", {})
    times = None if times is None else as_times(times, index.size(1), usual.get("date_order"))
    times = in_context(times, columns.get("context"), index.size(1), usual)
    own: KnownTuples | None = getattr(model, "_own_tuples", None)
    may_repeat = "encoded_context" in usual and parted(times)[0] is None and mode is None
    if own is not None and not may_repeat and (seen := int(own.is_trained_on(index, times).sum())):
        warn(
            f"the model was trained on {seen:,} of these {index.size(1):,} tuples, so the metrics "
            "overstate how well it finds new ones"
        )
    if mode is not None:
        mode = mode_of(model, mode) if isinstance(mode, str) else check_mode(mode, len(index))
    if known is not None:
        own = _read_known(model, known, index, parted(times)[0] is not None)
    offered = model._offered(mode) if mode is not None and hasattr(model, "_offered") else None
    labels = columns.get("labels")
    values = columns.get("values")
    return _of_named_nodes(TestSet(index, mode, own, times, labels, values, offered))
