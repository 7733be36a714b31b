"""A fitted head as a module."""

from collections.abc import Callable, Mapping
from itertools import count, takewhile
from typing import Any, Self

import torch
from torch import Tensor

from tgp_top._calls import no_autocast
from tgp_top.model.head.scorer import Head

# A learning rate that suits an untrained GNN would undo a fitted head in a few steps.
_GAIN = 0.1
# Stands for infinity, of which averaging a model's buffers would make NaN.
_HUGE = 1e30
# The buffers' names in a state dict. "knee" is a head's `log_scale`.
_SCALES = ("source", "knee", "center", "spread", "limit")


class TrainableHead(torch.nn.Module):
    """Holds the fitted head as buffers, and a correction to each of its weights as parameters.

    So weight decay pulls towards the fitted head, and not towards no head.
    """

    source: Tensor
    center: Tensor
    fitted: Tensor

    def __init__(self, head: Head) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros_like(head.weight))
        self.layers = torch.nn.ParameterList()
        self.hold(head)

    @staticmethod
    def stored(state: Mapping[str, Tensor], prefix: str) -> Head:
        """The fitted head in a state dict."""
        names = takewhile(state.__contains__, (f"{prefix}fitted_{depth}" for depth in count()))
        source, log_scale, center, spread, limit = (state[prefix + name] for name in _SCALES)
        layers = [state[name] for name in names]
        return Head(source, log_scale, center, spread, limit, state[f"{prefix}fitted"], layers)

    def hold(self, head: Head) -> None:
        """Takes another fitted head. Its parameters stay the objects that an optimiser has."""
        for depth in range(len(head.layers), len(self.layers)):
            delattr(self, f"fitted_{depth}")
        self.source = head.source.clone()  # As a buffer, averaging would round it down.
        scales = head.log_scale, head.center, head.spread, head.limit
        parts = dict(zip(_SCALES[1:], scales, strict=True)) | {"fitted": head.weight}
        parts |= {f"fitted_{depth}": layer for depth, layer in enumerate(head.layers)}
        for name, part in parts.items():
            dtype = getattr(self, "fitted", part).dtype
            self.register_buffer(name, part.detach().to(dtype, copy=True))
        self._make_finite()
        kept = [self.weight, *self.layers][: 1 + len(head.layers)]
        kept += [torch.nn.Parameter(self.weight.new_empty(0)) for _ in head.layers[len(kept) - 1 :]]
        for parameter, part in zip(kept, [head.weight, *head.layers], strict=True):
            if parameter.shape != part.shape:
                parameter.data = parameter.new_zeros(part.shape)
                parameter.grad = None
        self.layers = torch.nn.ParameterList(kept[1:])

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}source"] = self.source

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        """:meth:`hold` has taken the stored ``source``."""
        if state_dict.pop(f"{prefix}source", None) is None:
            args[2].append(f"{prefix}source")
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._make_finite()

    def _make_finite(self) -> None:
        for buffer in self.buffers():
            buffer.clamp_(-_HUGE, _HUGE)

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            torch.nn.init.zeros_(parameter)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self.named_buffers())
        super()._apply(fn, recurse)
        for name, buffer in self.named_buffers():
            if buffer.element_size() < 4:  # The scales span more than half precision holds.
                setattr(self, name, before[name].to(buffer.device))
        self.source = self.source.to(self.center.device)
        return self

    def _head(self, weight: Tensor, layers: list[Tensor]) -> Head:
        return Head(*[getattr(self, name) for name in _SCALES], weight, layers)  # type: ignore[call-arg]

    def inputs(self, features: Tensor) -> Tensor:
        with no_autocast(features.device):
            return self._head(self.fitted, []).inputs(features)

    def forward(self, features: Tensor) -> Tensor:
        layers = [getattr(self, f"fitted_{d}") + _GAIN * x for d, x in enumerate(self.layers)]
        # In half precision most of the best candidates would tie.
        with no_autocast(features.device):
            head = self._head(self.fitted + _GAIN * self.weight, layers)
            # A compiler needs no help with the cache, and would unroll the pieces.
            whole = torch.compiler.is_compiling()
            return head.of_inputs(head.inputs(features)) if whole else head(features)
