"""Give each input file the reading flags that apply to it, and word its errors as flags."""

import re
import shlex
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from tgp_top.cli.parser import UsageError
from tgp_top.io.messages import ReadError
from tgp_top.io.options import DECIMALS, DELIMITERS, GRAPH_KINDS, TUPLE_KINDS, Roles

# The keyword of each reading flag, and how a hint writes its value.
_VALUES = {
    "header": "yes|no",
    "delimiter": "|".join(DELIMITERS),
    "decimal": "|".join(DECIMALS),
    "encoding": "CODEPAGE",
    "skip_rows": "N",
    "sheet": "SHEET",
    "kind": "|".join(dict.fromkeys(GRAPH_KINDS + TUPLE_KINDS)),
    "rows": "NAME",
}
# The flags that settle an error, and are not aimed at one file.
_HINTS = {
    "predict": "--predict NAME",
    "columns": "--columns NAME=COLUMN",
    "labels": "--label COLUMN|none",
    "values": "--value COLUMN|cells|none",
    "threshold": "another --threshold",
    "weights": "--weight COLUMN|none",
    "times": "--time COLUMN",
    "context": "--context COLUMN",
}


class Input(NamedTuple):
    """A file on the command line, with the kinds of table that it may be."""

    name: str  # a graph's name, or what the file is for, such as "tuples"
    path: str
    kinds: tuple[str, ...]


class Files:
    """A command's input files. Every reading flag is checked before any file is opened."""

    def __init__(self, args: Namespace, inputs: Sequence[Input]) -> None:
        self._inputs = inputs
        self._options: dict[Input, dict[str, Any]] = {file: {} for file in inputs}
        for option in _VALUES:
            # A flag for one file outranks a flag for all, whichever comes first.
            for text in sorted(getattr(args, option, []), key=lambda text: "=" in text):
                self._apply(option, text)
        self.weight_for_any: str | None = None
        for text in getattr(args, "weight", []):
            which, _, column = text.partition("=")
            chosen = [file for file in inputs if column and which in (file.name, file.path)]
            chosen = [file for file in chosen if file.name != "related"]
            self.weight_for_any = self.weight_for_any if chosen else text
            for file in chosen:
                self._options[file]["weights"] = column

    def _apply(self, option: str, text: str) -> None:
        which, _, word = text.rpartition("=")
        chosen = [file for file in self._inputs if which in ("", file.name, file.path)]
        if not chosen:
            names = ", ".join(dict.fromkeys(file.name for file in self._inputs))
            raise UsageError(f"{_flag(option)} {text}: {which!r} is no input file; use {names}")
        value = _convert(option, word)
        if option == "kind":
            chosen = [file for file in chosen if value in file.kinds]
        elif option == "rows":
            chosen = [file for file in chosen if file.kinds == TUPLE_KINDS]
        if not chosen:
            raise UsageError(f"{_flag(option)} {text} does not apply to {which or 'these files'}")
        for file in chosen:
            self._options[file][option] = value

    @contextmanager
    def reading(self, file: Input) -> Iterator[dict[str, Any]]:
        """Yield the file's options, and add the flag that settles an error to its message."""
        try:
            yield dict(self._options[file])
        except ReadError as error:
            if error.option is None:
                raise
            shared = sum(other.name == file.name for other in self._inputs) > 1
            which = shlex.quote(file.path if shared else file.name)
            if error.option == "weights" and file.kinds == GRAPH_KINDS:
                hint = f"--weight {which}=" + (
                    "cells|distance:cells"
                    if "cells" in error.cause
                    else "COLUMN|distance:COLUMN|none"
                )
            elif error.option in _HINTS:
                hint = (
                    _HINTS[error.option]
                    if file.name != "exclude"
                    else "a file with a header that names the graphs"
                )
            else:
                values = "|".join(file.kinds) if error.option == "kind" else _VALUES[error.option]
                hint = f"{_flag(error.option)} {which}={values}"
            cause = f"{error.cause} (to settle this, pass {hint})"
            raise ReadError(error.path, cause, error.line) from None


def roles_of(args: Namespace) -> Roles:
    """What the flags say of the columns of the tuples, but for their weights."""
    columns = {}
    for text in (part for flag in args.columns for part in re.split(r",(?=[^,=]+=)", flag)):
        name, equals, column = text.partition("=")
        if not (name and equals and column):
            raise UsageError(f"--columns takes NAME=COLUMN, not {text!r}")
        columns[name.strip()] = column
    flags = {"labels": "label", "values": "value", "threshold": "threshold", "context": "context"}
    stated: Any = {role: getattr(args, flag, None) for role, flag in flags.items()}
    try:
        return Roles(columns or None, times=args.time, **stated)
    except ValueError as error:
        raise UsageError(str(error).replace("labels or values", "--label or --value")) from None


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _convert(option: str, word: str) -> str | int | bool:
    if option in ("encoding", "sheet", "rows"):
        return word
    if option == "skip_rows":
        if not word.isdecimal():
            raise UsageError(f"--skip-rows takes a whole number, not {word!r}")
        return int(word)
    marks = {"delimiter": DELIMITERS, "decimal": DECIMALS}.get(option, {})
    if word not in (*_VALUES[option].split("|"), *marks.values()):
        choices = _VALUES[option].replace("|", ", ")
        raise UsageError(f"{_flag(option)} takes one of {choices}, not {word!r}")
    return word == "yes" if option == "header" else word
