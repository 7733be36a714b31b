"""Turn the names and ids on the command line into modes and nodes, and print them again."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from tgp_top._times import BadTime, times_of
from tgp_top.cli.output import print_row
from tgp_top.cli.parser import UsageError
from tgp_top.io.messages import show
from tgp_top.io.vocabulary import UnknownName, Vocabulary

if TYPE_CHECKING:
    from torch import Tensor

    from tgp_top.model.top import TOP


def find_mode(flag: str, name: str, names: Vocabulary | Sequence[str]) -> int:
    """The first mode with this name, or of this graph."""
    try:
        return (names if isinstance(names, Vocabulary) else Vocabulary({}, names, {})).mode(name)
    except UnknownName as error:
        raise UsageError(f"{flag}: {error}") from None


def given_nodes(names: Vocabulary, flags: Sequence[str]) -> dict[int, int]:
    """Map each mode that a `--given NAME=ID` fixes to its node."""
    pairs = [flag.partition("=") for flag in flags]
    for name, equals, _ in pairs:
        if not equals:
            raise UsageError(f"--given takes NAME=ID, not {show(name)}")
    try:
        return names.given((name.strip(), text) for name, _, text in pairs)
    except UnknownName as error:
        raise UsageError(f"--given: {error}") from None


def given_context(names: Vocabulary, flags: Sequence[str]) -> tuple[list[str], dict | None]:
    """The `--given` flags that fix nodes, and the context that the others give, if any."""
    columns = names.conventions.get("context", {})
    pairs = [flag.partition("=")[::2] for flag in flags]
    context = {name: text for name, text in pairs if name in columns}
    return [flag for flag in flags if flag.partition("=")[0] not in columns], context or None


def time_at(model: "TOP", text: str, count: int) -> ndarray:
    """The time of `--at`, for so many queries."""
    if not model._state.past:
        raise UsageError("--at needs a model that was fitted with --time")
    try:
        return times_of(np.array([text]), model._conventions.get("date_order"))[0].repeat(count)
    except BadTime as error:
        raise UsageError(f"--at: {show(text)} {error.fault}") from None


def print_tuples(names: Vocabulary, index: "Tensor", measures: Mapping[str, "Tensor"]) -> None:
    for nodes, *numbers in zip(
        index.t().tolist(), *(x.tolist() for x in measures.values()), strict=True
    ):
        print_row(names.spell(nodes), *numbers)
