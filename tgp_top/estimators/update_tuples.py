"""The tuples that an update adds and removes, as numbers."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.estimators.base import Estimator
from tgp_top.estimators.update_input import Growing
from tgp_top.graphs.temporal import as_tuples
from tgp_top.io.arguments import has_ids, is_read, read_named
from tgp_top.io.options import NONE, Roles
from tgp_top.io.sources import is_frame
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.tuples import as_index, check_index
from tgp_top.tuples.check import sizes_with
from tgp_top.tuples.observations import check_column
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


def _with_new_ids(
    growing: Growing, table: Any, given: Mapping[str, Any], roles: Roles
) -> tuple[Tensor, dict[str, Any]]:
    """With times, new nodes are numbered as they appear, so no number depends on a later event."""
    file = read_named(replace(growing.names, ids=growing.ids), table, "add", given, roles)
    tuples, columns = file.listed_index.clone(), file.columns
    for name in file.missing:
        modes = [j for j, other in enumerate(growing.model.node_types) if other == name]
        order = [*range(first := len(growing.ids[name]), len(file.ids[name]))]
        if "times" in columns:
            nodes = on_host(tuples[modes]).ravel()
            nodes = nodes[np.lexsort([nodes, np.tile(columns["times"], len(modes))])]
            order = [*dict.fromkeys([*nodes[nodes >= first].tolist(), *order])]
            tuples[modes] = tuples.new_tensor([*range(first), *order]).argsort()[tuples[modes]]
        growing.extend(name, [file.ids[name][node] for node in order])
    return tuples, columns


def added(growing: Growing, news: News) -> tuple[Tensor, dict[str, Any]]:
    """The new tuples and their columns. Their new nodes join ``growing``."""
    (tuples, given), roles, model = as_tuples(news.tuples, news.columns), news.roles, growing.model
    types, timed = model.node_types, model._state.timed
    if tuples is None or (is_frame(tuples) and len(tuples) == 0):
        return model._known[:, :0], {}
    if has_ids(tuples):
        tuples, given = _with_new_ids(growing, tuples, given, roles)
    elif roles.columns or roles.threshold:
        raise ValueError("columns and threshold need a frame of tuples")
    elif timed and model.ids is None:  # The later events of a stream have new nodes as a rule.
        tuples = as_index(tuples, len(types), "tuples")
        sizes = sizes_with(tuples, [len(growing.ids[name]) for name in types], types)
        for name, size in zip(types, sizes, strict=True):
            if more := size - len(growing.ids[name]):
                growing.extend_by(name, more, None)
    tuples = check_index(tuples, [len(growing.ids[name]) for name in types], types, what="tuples")
    given = {role: column for role, column in given.items() if column is not None}
    if "times" in given and not timed:
        raise ValueError("the model was fitted without times, so new tuples take none; fit again")
    seen = model._state.training
    is_true = "labels" in given and check_column(given["labels"], tuples.size(1), "labels").all()
    if is_true and (seen is None or seen.kind == "tuples"):
        del given["labels"]
    return tuples.to(growing.device), given


def removed(model: Estimator, news: News) -> tuple[Tensor, Any]:
    """The tuples to take out, and any times at which alone they are."""
    stated = {"times": news.columns.get("times") if news.tuples is None else None}
    tuples, columns = as_tuples(news.remove, stated)
    if tuples is None or (is_frame(tuples) and len(tuples) == 0):
        if stated["times"] is not None and tuples is None:
            raise ValueError("times needs the tuples that they are of, or remove")
        return model._known[:, :0], None
    if has_ids(tuples):
        roles = Roles(news.roles.columns)
        plain = {} if is_read(tuples) else dict.fromkeys(("labels", "values", "weights"), NONE)
        file = read_named(Vocabulary.of(model), tuples, "skip", plain | columns, roles, "remove")
        tuples, columns = file.listed_index, file.columns
    if columns.get("times") is not None and not model._state.timed:
        raise ValueError("the model was fitted without times, so remove takes none")
    tuples = check_index(tuples, model.sizes, model.node_types, what="remove")
    return tuples.to(model._device), columns.get("times")


def check_removal(had: Any, is_all: bool) -> None:
    """``had`` marks those that the model had."""
    if is_all:
        raise ValueError("remove has every tuple of the model, which would leave nothing")
    if lacking := int((~had).sum()):
        warnings.warn(
            f"remove: {lacking:,} of {len(had):,} tuples are not in the model", stacklevel=5
        )
