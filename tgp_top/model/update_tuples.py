"""The tuples that an update adds and removes, as numbers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top._notices import warn
from tgp_top.arguments import encoded, has_ids, in_one_form, is_read, read_named, with_new_ids
from tgp_top.data import as_index, as_records, check_column, check_index, sizes_with
from tgp_top.io.options import NONE, Roles
from tgp_top.model.update_input import Growing
from tgp_top.typing import Ids


class News(NamedTuple):
    """The arguments of an update."""

    tuples: Any
    columns: Mapping[str, Any]
    roles: Roles
    graphs: Any
    ids: Mapping[str, Ids] | None
    related: Any
    remove: Any
    extra: Any


class NewRows(NamedTuple):
    """The tuples that an update adds."""

    tuples: Tensor
    columns: dict[str, Any]
    weightless: Tensor  # those of weight 0, which a model without times loses
    context: np.ndarray | None = None  # as it was given; `columns` has it encoded


def _read(growing: Growing, news: News, label: str) -> tuple[Any, dict[str, Any], Any]:
    """Tuples, their columns, and any that a table left out for their weight of 0."""
    model = growing.model
    roles = news.roles
    tuples, given = in_one_form(model, news.tuples, news.columns)
    if has_ids(tuples):
        names = replace(growing.names, ids=growing.ids)
        file = read_named(names, tuples, "add", given, roles, label)
        growing.note("tuples", file)
        tuples, fresh = with_new_ids(names, file)
        for name, ids in fresh.items():
            growing.extend(name, ids)
        return tuples, file.columns, file._weightless
    if roles.columns or roles.threshold:
        raise ValueError("columns and threshold need a frame of tuples")
    if model._state.past and model.ids is None:  # Later events have new nodes as a rule.
        types = model.node_types
        tuples = as_index(tuples, len(types), "tuples")
        sizes = sizes_with(tuples, [len(growing.ids[name]) for name in types], types)
        for name, size in zip(types, sizes, strict=True):
            more = size - len(growing.ids[name])
            if more:
                growing.extend_by(name, more, None)
    return tuples, given, None


def added(growing: Growing, news: News, label: str = "tuples") -> NewRows:
    """New nodes join ``growing``."""
    model = growing.model
    types = growing.model.node_types
    none = growing.model._known[:, :0]
    if news.tuples is None:
        return NewRows(none, {}, none)
    tuples, given, left_out = _read(growing, news, label)
    sizes = [len(growing.ids[name]) for name in types]
    tuples = check_index(tuples, sizes, types, what="tuples").to(growing.device)
    times = given.get("times")
    count = tuples.size(1)
    model._own_tuples.check_times(times, "a new tuple")
    raw = given.pop("context", None)
    context = encoded(raw, count, model._conventions)
    given = {
        k: check_column(x, count, k) for k, x in given.items() if x is not None and k != "times"
    }
    given |= {} if context is None else {"context": torch.tensor(context, device="cpu")}
    weightless = none if left_out is None else as_index(left_out).to(none)
    if "weights" in given and times is None and not (kept := given["weights"] > 0).all():
        weightless = tuples[:, ~kept.to(none.device)]
        tuples = tuples[:, kept.to(none.device)]
        given = {role: column[kept] for role, column in given.items()}
    if "labels" in given and given["labels"].all() and model._state.training.kind == "tuples":
        del given["labels"]
    if "values" in given and "scale" in growing.conventions:
        growing.conventions["scale"] = model._scale.widened(given["values"])._asdict()
        given["values"] = given["values"] - model._scale.origin
    given |= {} if times is None else {"times": times}
    return NewRows(
        tuples,
        given if tuples.size(1) else {},
        weightless,
        None if raw is None else as_records(raw),
    )


def removed(growing: Growing, news: News) -> tuple[Tensor, Any]:
    """The tuples to take out, and any times at which alone they are."""
    model = growing.model
    stated = {"times": news.columns.get("times") if news.tuples is None else None}
    if news.remove is None:
        if stated["times"] is not None:
            raise ValueError("times needs the tuples that they are of, or remove")
        return model._known[:, :0], None
    tuples, columns = in_one_form(model, news.remove, stated)
    if has_ids(tuples):
        plain = {} if is_read(tuples) else dict.fromkeys(("labels", "values", "weights"), NONE)
        roles = Roles(news.roles.columns)
        file = read_named(growing.names, tuples, "skip", plain | columns, roles, "remove")
        growing.note("remove", file)
        tuples = file.listed_index
        columns = file.columns
    model._own_tuples.check_times(columns.get("times"), "remove")
    tuples = check_index(tuples, model.sizes, model.node_types, what="remove")
    return tuples.to(model._device), columns.get("times")


def check_removal(had: Any, is_all: bool) -> None:
    """``had`` marks those that the model had."""
    if is_all:
        raise ValueError("remove has every tuple of the model, which would leave nothing")
    lacking = int((~had).sum())
    if lacking:
        warn(f"remove: {lacking:,} of {len(had):,} tuples are not in the model")
