"""The part of a state dict that is not trained, as JSON."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from tgp_top.heads.schemas import RULES
from tgp_top.paths.rules import Rules
from tgp_top.storage.schema import convert

#: Of a state dict.
VERSION = 3


def read_description(text: str, *, timed: bool) -> dict[str, Any]:
    stored = json.loads(text)
    if stored["version"] > VERSION:
        raise ValueError("the state dict is of a newer format. Upgrade tgp-top")
    if timed != ("clock" in stored):
        words = ("without", "with")
        raise ValueError(
            f"it is of a predictor {words[not timed]} times, and this is one {words[timed]}"
        )
    return {"counts_repeats": False, "one_way": False} | stored  # Version 2 may lack these.


def rules_as_json(rules: Rules | None) -> dict[str, Any] | None:
    parts = {} if rules is None else convert(rules, RULES, loading=False)
    return {k: x.tolist() if isinstance(x, Tensor) else x for k, x in parts.items()} or None


def stored_rules(stored: Mapping | None, device: torch.device) -> Rules | None:
    if stored is None:
        return None
    count = len(stored["relations"])
    forms = {
        "relations": (torch.long, (count,)),
        "steps": (torch.long, (count, -1 if count else 1)),
        "weights": (torch.float32, (count, 2, 3)),
        "precision": (torch.float32, (count,)),
    }
    parts = {
        k: torch.tensor(stored[k], dtype=x, device=device).view(shape)
        for k, (x, shape) in forms.items()
    }
    return convert({**stored, **parts}, RULES, loading=True)
