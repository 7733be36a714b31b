"""From the tree of each older format to that of the next."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any


def _from_1(tree: dict[str, Any]) -> None:
    """Format 2 adds heads, which no older file has, what a fit was given, and how it was read."""
    tree["habits"] = {}
    if tree["model"] == "TOP":
        tree["state"] |= {"training": None, "priors": []}


#: The variants of each kernel of the bank, as format 2 numbered them. These never change.
VARIANTS_OF_2: dict[str, list[list]] = {
    "shared": [[0.5, 1.0, 0.5], [0.0, 1.0, 1.0], [0.25, 0.5, 0.75]],
    "filter": [["square"], ["plateau"]],
    "neighbors": [[2, 64, 0], [6, 64, 0]],
    "band": [[0, 8], [8, 32], [32, 96], [96, 256]],
    "regression": [[0.1], [1.0]],
    "hops": [[1], [2]],
    "similar": [[2, 32], [8, 32]],
    "paths": [[2, 0.0], [3, 0.0], [2, 0.5], [3, 0.5], [2, 1.0], [3, 1.0]],
    "walk": [[4], [12], [36]],
    "smoothed": [[0], [1], [3]],
    "refilled": [[]],
    "adjacent": [[]],
}


def recipes_of_2(keys: Iterable[str], sizes: Sequence[int]) -> dict[str, dict[str, Any]]:
    """What format 2 meant by keys such as ``1:band2``: a mode, a family, and a number that runs
    through the variants of each graph in turn."""
    recipes = {}
    for key in keys:
        mode, _, name = key.partition(":")
        family = name.rstrip("0123456789")
        variants = VARIANTS_OF_2[family]
        number, place = divmod(int(name[len(family) :] or 1) - 1, len(variants))
        variant = variants[place]
        if family == "band":  # As many vectors as the last band that fits, in four rounds.
            variant = [*variant, max(v[1] for v in variants if 2 * v[1] <= sizes[int(mode)]), 4]
        recipes[key] = {"family": family, "mode": int(mode), "number": number, "variant": variant}
    return recipes


def _from_2(tree: dict[str, Any]) -> None:
    """Format 3 says how to build each operator again, holds no transpose of a sparse matrix, and
    may have a head for new nodes and typed paths."""
    if tree["model"] != "TOP":
        return
    if (training := tree["state"]["training"]) is not None:
        training["related"] = {"edge_sets": [], "sizes": {}, "ids": {}}
    if (bank := tree["state"]["scorer"].get("bank")) is None:
        return
    tree["state"]["scorer"]["for_new"], bank["new"], bank["walks"] = None, [], None
    bank["recipes"] = recipes_of_2(bank["operators"], [part.size(1) for part in bank["nodes"]])
    for factor in (f for factors in bank["operators"].values() for f in factors):
        if isinstance(factor, dict):
            matrix = factor.get("matrix", factor)
            columns = matrix.pop("columns")
            symmetric = columns["weight"] is matrix["rows"]["weight"]
            matrix["width"] = None if symmetric else len(columns["ptr"]) - 1


def _softmaxes(part: object) -> Iterator[dict[str, Any]]:
    """That of each spectral fit, however deep in a scorer it lies."""
    for key, inner in part.items() if isinstance(part, dict) else ():
        yield from [inner] if key == "softmax" and inner else _softmaxes(inner)


def _from_3(tree: dict[str, Any]) -> None:
    """Format 4 names the order of a date's parts, counts every repeat of a tuple, and has a softmax
    count cold nodes as wrong. With times, it holds the present. It lists emptied nodes."""
    if (day_first := tree["habits"].pop("day_first", None)) is not None:
        tree["habits"]["date_order"] = "dmy" if day_first else "mdy"
    if tree["model"] != "TOP":
        return
    if (training := tree["state"]["training"]) is not None:
        training["row_weight"] = training["weight_unit"]
    tree["state"]["emptied"] = {}
    for softmax in _softmaxes(tree["state"]["scorer"]):
        softmax["cold"] = [tree["known"][0, :0]] * len(tree["sizes"])
    if line := tree["state"]["scorer"].get("line"):
        line["now"] = float(line["events"]["times"][-1])
        line["strays"] = []
        line["snapshots"]["task"]["counts_repeats"] = False


#: By the version that each starts from. A migration changes its tree in place.
MIGRATIONS = {1: _from_1, 2: _from_2, 3: _from_3}
