"""The scale of measured values: where it starts, and whether it has ends."""

import math
from typing import NamedTuple

from torch import Tensor

from tgp_top._warn import warn

# Values that lie this many of their deviations from zero would lose digits in single precision.
_FAR = 1000
# The lowest or highest value is an end of the scale if this share of the tuples have it.
_AT_AN_END, _FEWEST_AT_AN_END = 0.01, 5
_BEND = 0.02  # The share of the range, at each end, in which scores bend towards it.
_DECADES = 3


class Scale(NamedTuple):
    """A model is fitted to ``value - origin``. Its scores stay between ``low`` and ``high``."""

    origin: float = 0.0
    low: float | None = None
    high: float | None = None
    bend: float = 0.0

    @staticmethod
    def of(values: Tensor) -> "Scale":
        """From values in double precision."""
        if len(values) < 2 or (span := float(values.max() - values.min())) == 0:
            return Scale()
        least = max(_FEWEST_AT_AN_END, _AT_AN_END * len(values))
        ends = [float(x) if (values == x).sum() >= least else None for x in values.aminmax()]
        far = values.mean().abs() > _FAR * values.std()
        return Scale(float(values.median()) if far else 0.0, ends[0], ends[1], _BEND * span)

    def widened(self, values: Tensor) -> "Scale":
        """To take in some later values."""
        low, high = (
            None if end is None else pick([end, *values.tolist()])
            for end, pick in ((self.low, min), (self.high, max))
        )
        return self._replace(low=low, high=high)

    def restore(self, scores: Tensor) -> Tensor:
        """In the values' units. Beyond ``end - bend``, an excess ``x`` becomes
        ``bend x / (bend + x)``, which never reaches the end and keeps the order."""
        for end, sign in ((self.low, -1), (self.high, 1)):
            if end is not None:
                gap = sign * (scores - (end - self.origin)) / self.bend + 2
                bent = (end - self.origin) - sign * self.bend / gap
                scores = bent.where((gap > 1) & (scores > -math.inf), scores)
        if self.origin == 0:
            return scores
        return (scores.cpu() if scores.is_mps else scores).double() + self.origin


def warn_if_skewed(values: Tensor) -> None:
    """A squared error sees only the largest of values that span several powers of ten."""
    if len(values) and values.min() > 0:
        ordered = values.sort().values
        low, high = (float(ordered[int(share * (len(values) - 1))]) for share in (0.02, 0.98))
        if high > 10**_DECADES * low and values.mean() > 1.5 * values.median():
            warn(
                f"the values span {math.log10(high / low):.0f} powers of ten, so the largest "
                "decide the fit, and predictions may be negative. Fit their logarithms, as in "
                "values=np.log10(kd), or say which count as true with threshold="
            )
