"""From the tree of each older format to that of the next."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from torch import Tensor

from tgp_top._pyg import HeteroData
from tgp_top.data import as_index, count_common, edges_in, has_edges, is_reverse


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
    training = tree["state"]["training"]
    if training is not None:
        training["related"] = {"edge_sets": [], "sizes": {}, "ids": {}}
    bank = tree["state"]["scorer"].get("bank")
    if bank is None:
        return
    tree["state"]["scorer"]["for_new"] = None
    bank["new"] = []
    bank["walks"] = None
    bank["recipes"] = recipes_of_2(bank["operators"], [part.size(1) for part in bank["nodes"]])
    for factor in (f for factors in bank["operators"].values() for f in factors):
        if isinstance(factor, dict):
            matrix = factor.get("matrix", factor)
            columns = matrix.pop("columns")
            symmetric = columns["weight"] is matrix["rows"]["weight"]
            matrix["width"] = None if symmetric else len(columns["ptr"]) - 1


def guessed_edges(data: Any, node_types: Sequence[str], known: Tensor) -> dict[str, Any] | None:
    """Format 2 does not say how a fit read a PyG object. It will have been by the edge type that
    has the known tuples."""
    convention = {"type": None, "weight": "auto", "relations": None, "columns": None}
    if not isinstance(data, HeteroData):
        return convention
    for each, store in data.edge_items() if "tuples" not in data else ():
        if each[::2] == node_types and has_edges(store) and not is_reverse(data, each):
            edges = as_index(edges_in(store, f"edge type {each}").index)
            if 2 * count_common(edges, known) > known.size(1):
                return convention | {"type": each}
    return None


def evidence_of_3(layout: Any, rules: Any) -> dict[str, Any]:
    """The evidence of a bank, in the order of its terms. Typed paths were among the products."""
    recipes = layout["recipes"] if layout else {}
    mixes = [each for each in recipes.values() if each["family"] in ("resembling", "reaching")]
    parts: list[dict] = [{"kind": "convex", "is_zero": bool(mixes)}]
    for is_path, terms in groupby(
        layout["terms"] if layout else (), lambda x: x["support"] == "paths"
    ):
        if is_path:
            parts.append({"kind": "paths", "rules": rules})
        elif parts[-1]["kind"] == "paths":
            parts.append({"kind": "any relation", "terms": [*terms], "recipes": {}})
        else:
            parts.append({"kind": "products", "terms": [*terms], "recipes": recipes})
    if mixes:
        parts.append({"kind": "mixed nodes", "mixes": mixes})
    elif layout:
        triples = rules is not None and len(layout["terms"][0]["kernels"]) > 2
        parts.append({"kind": "nodes", "triples": triples})
    return {"kind": "bank", "parts": parts}


def _convex_of_3(base: dict, sizes: list[int], symmetric: Any) -> dict[str, Any]:
    if base.get("softmax"):  # It now counts cold nodes as wrong.
        base["softmax"]["cold"] = [base["pull"][:0].long()] * len(sizes)
    return {"kind": "convex", "base": base, "sizes": sizes, "symmetric": symmetric}


def _bank_of_3(bank: dict[str, Any]) -> dict[str, Any]:
    walks = bank["walks"]
    evidence = evidence_of_3(bank["supports"] and bank, walks and walks["rules"])
    sizes = [rows.size(1) for rows in bank["nodes"]]
    parts = [_convex_of_3(bank["base"], sizes, bank["symmetric"])]
    for each in evidence["parts"][1:]:
        if "rules" in each:
            own = {"kind": "paths", **walks, "is_symmetric": bool(bank["symmetric"])}
        elif "terms" in each:
            own = {"kind": "products", **bank, "layout": each}
            own["operators"] = {key: bank["operators"][key] for key in each["recipes"]}
        else:
            own = {"kind": "nodes", "numbers": bank["nodes"], "symmetric": bank["symmetric"]}
            own["relation_mode"] = walks["modes"][2] if each.get("triples") else None
        parts.append(own | {"sizes": sizes})
    return {"kind": "bank", "parts": parts, "evidence": evidence}


def events_last(source: Tensor, squashed: int, layout: Any) -> Tensor:
    """The features of a head's inputs. The terms of events came before the nodes' numbers, which
    are all the features but the first that are not among the ``squashed`` inputs."""
    events = 1 + len(layout["terms"])
    nodes = int(source[squashed:][source[squashed:] > 0].min())
    later = source.where(source < events, source + int(source.max()) + 1 - nodes)
    return later.where(source < nodes, source - nodes + events)


def stream_of_3(evidence: dict, parts: dict[str, Any]) -> dict[str, Any]:
    names = "settings", "clock", "shape", "sequels", "units", "fitted"
    return {
        "kind": "stream",
        "bank": evidence,
        "extra": [],
        **{name: parts[name] for name in names},
    }


def _timed_of_3(scorer: dict[str, Any]) -> dict[str, Any]:
    line = scorer["line"]
    latest = line["latest"]
    head = scorer["head"]
    head["source"] = events_last(head["source"], len(head["knee"]), latest["bank"])
    latest["bank"] = _bank_of_3(latest["bank"])
    task = line["snapshots"]["task"] | {"counts_repeats": False}
    line["evidence"] = stream_of_3(
        latest["bank"]["evidence"], task | line | line["snapshots"] | latest
    )
    line |= {"task": task, "now": float(line["events"]["times"][-1]), "strays": []}
    return {"kind": "head", **scorer, "inner": {"kind": "timeline", **scorer, **line}}


def _scorer_of_3(scorer: dict[str, Any], tree: dict[str, Any]) -> dict[str, Any]:
    if "line" in scorer:
        return _timed_of_3(scorer)
    if "bank" not in scorer:
        sizes = list(tree["sizes"])
        for new in reversed(tree["state"]["added"]):
            sizes[new["mode"]] = new["first"]
        return _convex_of_3(scorer, sizes, tree["symmetric"])
    main = {"kind": "head", "calibration": None, **scorer, "inner": _bank_of_3(scorer["bank"])}
    if not scorer.get("for_new"):
        return main
    for_new = _scorer_of_3(scorer["for_new"], tree)
    rare = [0.0] * len(tree["sizes"])
    return {"kind": "new nodes", "inner": main, "for_new": for_new, "rare": rare}


def _training_of_1(tree: dict[str, Any]) -> dict[str, Any]:
    """All that its scorer tells of a fit. Only the filter route has kept any graphs."""
    scorer = tree["state"]["scorer"]
    modes = (scorer.get("softmax") or {}).get("modes", [])
    sides = {}
    for mode, (name, size) in enumerate(zip(tree["node_types"], tree["sizes"], strict=True)):
        graphs = scorer["walks"][mode]["graphs"] if "walks" in scorer else []
        graphs = [
            x | {"ptr": x["ptr"][np.arange(size + 1).clip(0, len(x["ptr"]) - 1)]} for x in graphs
        ]
        nodes = {"name": name, "num_nodes": size, "graphs": graphs}
        sides[name] = {"nodes": nodes | {"similarities": [], "from_features": []}, "features": []}
    return {
        "mode": modes[0] if 0 < len(modes) < len(tree["sizes"]) else None,
        "kind": "tuples",
        "targets": None,
        "weights": None,
        "units": [0.0, 1.0],
        "weight_unit": 1.0,
        "sides": sides,
        "related": {"edge_sets": [], "sizes": {}, "ids": {}},
        "has_graphs": False,
    }


def _from_3(tree: dict[str, Any]) -> None:
    """Format 4 stores each scorer, each kind of terms and their evidence under its ``kind``. It
    names the order of a date's parts, counts every repeat of a tuple, and lists emptied nodes."""
    tree["extra"] = {}
    day_first = tree["habits"].pop("day_first", None)
    if day_first is not None:
        tree["habits"]["date_order"] = "dmy" if day_first else "mdy"
    if tree["model"] != "TOP":
        return
    state = tree["state"]
    training = state["training"] or _training_of_1(tree)
    state["training"] = {"has_graphs": True, "row_weight": training["weight_unit"], **training}
    state["emptied"] = {}
    for side in training["sides"].values():
        side["nodes"]["features"] = side.pop("features")
    bank = tree["settings"].get("bank", {})
    if "used" in bank and "typed" in bank["kernels"]:  # Typed paths were always used.
        bank["used"].append("typed")
    state["scorer"] = _scorer_of_3(state["scorer"], tree)
    if state["added"] or state["priors"]:
        inner = {"kind": "stand-ins", "inner": state["scorer"], "sizes": tree["sizes"]}
        state["scorer"] = inner | {"added": state["added"], "priors": state["priors"]}


#: By the version that each starts from. A migration changes its tree in place.
MIGRATIONS = {1: _from_1, 2: _from_2, 3: _from_3}
