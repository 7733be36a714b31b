"""Random numbers that are the same on every device, since the host draws them."""

import torch
from torch import Tensor


class Draws:
    """One seeded stream, whose numbers go to a device."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.device = device
        self._how: dict = {"generator": torch.Generator().manual_seed(seed), "device": "cpu"}

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, **self._how).to(self.device)

    def normal(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return torch.randn(shape, dtype=dtype, **self._how).to(self.device)

    def below(self, end: int, *shape: int) -> Tensor:
        return torch.randint(end, shape, **self._how).to(self.device)

    def order(self, count: int) -> Tensor:
        return torch.randperm(count, **self._how).to(self.device)
