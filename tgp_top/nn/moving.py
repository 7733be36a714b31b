"""Copying any object to another device."""

import io
import pickle
from typing import TypeVar

import torch
from torch import Tensor

from tgp_top.terms import Function

T = TypeVar("T")


def moved_to(whole: T, device: torch.device) -> T:
    """Pickling walks every part, and keeps shared ones shared."""
    moved: dict[int, tuple[object, object]] = {}

    class Mover(pickle.Pickler):
        """Keeps tensors out of the pickle, and moves them."""

        def persistent_id(self, value: object) -> int | None:
            if id(value) not in moved and isinstance(value, Tensor):
                moved[id(value)] = value, value.to(device)
            elif isinstance(value, Function):  # It is the user's to move.
                moved[id(value)] = value, value
            return id(value) if id(value) in moved else None

    class Taker(pickle.Unpickler):
        """Puts the moved tensors in their places."""

        def persistent_load(self, key: int) -> object:
            return moved[key][1]

    buffer = io.BytesIO()
    Mover(buffer).dump(whole)
    return Taker(io.BytesIO(buffer.getvalue())).load()
