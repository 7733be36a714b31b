"""Copying any object to another device."""

import io
import pickle
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def moved_to(whole: T, device: torch.device) -> T:
    """Pickling walks every part, and keeps shared ones shared."""
    moved: dict[int, tuple[Tensor, Tensor]] = {}

    class Mover(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            if isinstance(value, Tensor) and id(value) not in moved:
                moved[id(value)] = value, value.to(device)
            return id(value) if isinstance(value, Tensor) else None

    class Taker(pickle.Unpickler):
        def persistent_load(self, key: int) -> Tensor:
            return moved[key][1]

    buffer = io.BytesIO()
    Mover(buffer).dump(whole)
    return Taker(io.BytesIO(buffer.getvalue())).load()
