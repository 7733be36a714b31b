"""The function from features to a score."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tgp_top._host import block_cells
from tgp_top.data import Record

_PIECE_CELLS = 2**18


@dataclass(eq=False)
class Head:
    """A linear model of the features and, if it has layers, an MLP beside that::

        z = clip((sign(x) log(1 + |x| / log_scale) - center) / spread, -limit, limit)
        score = weight . z + bias + MLP(z)

    ``x`` is the feature ``source`` of each input. The last inputs, which have no ``log_scale``,
    skip the logarithm.

    The first layer may have ``R + 1`` further rows before its bias, one for each relation and one
    for any later relation. The last input times ``R`` then says which row is added.
    """

    source: Tensor  # the feature of each input, [I]
    log_scale: Tensor  # an input is linear in its feature below this, and logarithmic above
    center: Tensor  # [I]
    spread: Tensor  # [I]
    limit: Tensor  # [I]: inputs are cut off here, so that no weight acts far beyond its evidence
    weight: Tensor  # [I + 1], with the bias last
    layers: list[Tensor] = field(default_factory=list)  # each [inputs + 1, outputs], likewise

    def inputs(self, features: Tensor) -> Tensor:
        """From ``[M, F]`` to ``[M, I]``."""
        x = features.t().index_select(0, self.source)
        squashed = x[: len(self.log_scale)]
        torch.copysign(
            squashed.abs().div_(self.log_scale[:, None]).log1p_(), squashed, out=squashed
        )
        x.sub_(self.center[:, None]).div_(self.spread[:, None])
        return x.clamp_(-self.limit[:, None], self.limit[:, None]).t()

    def of_inputs(self, x: Tensor) -> Tensor:
        scores, hidden = x @ self.weight[:-1] + self.weight[-1], x
        for depth, layer in enumerate(self.layers):
            bias, width = layer[-1], hidden.size(1)
            if (relations := len(layer) - width - 2) > 0:
                bias = torch.embedding(
                    layer[width:-1] + bias, (x[:, -1] * relations).round().long()
                )
            hidden = torch.addmm(bias, hidden.relu_() if depth else hidden, layer[:width])
        return scores + hidden[:, 0] if self.layers else scores

    def __call__(self, features: Tensor) -> Tensor:
        # Piece by piece, the work stays in the cache.
        rows = block_cells(_PIECE_CELLS, features.device) // 64
        return torch.cat([self.of_inputs(self.inputs(part)) for part in features.split(rows)])

    def to(self, like: Tensor) -> "Head":
        """A copy on a tensor's device, and in its precision."""
        scales = (self.log_scale, self.center, self.spread, self.limit, self.weight, *self.layers)
        log_scale, center, spread, limit, weight, *layers = (x.to(like, copy=True) for x in scales)
        return Head(
            self.source.to(like.device, copy=True), log_scale, center, spread, limit, weight, layers
        )

    def rescale(self, slope: float, intercept: float) -> None:
        self.weight = self.weight * slope
        self.weight[-1] += intercept
        self.layers = [*self.layers[:-1], *(layer * slope for layer in self.layers[-1:])]


HEAD = Record(
    Head,
    {
        **dict.fromkeys(("source", "knee", "center", "spread", "limit", "weight"), Tensor),
        "layers": [Tensor],
    },
    {"knee": "log_scale"},
)
