"""Tuples with what is known of each: a label, or a value on some scale, and a weight."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top.data.tuples.events import Events
from tgp_top.data.tuples.mirrors import facts, mirror_copies
from tgp_top.data.tuples.sets import TupleSet, mirror
from tgp_top.typing import ModePair, Numbers

_RULES = {
    "labels": ("0 or 1", lambda x: (x == 0) | (x == 1)),
    "values": ("a finite number", lambda x: x.isfinite()),
    "weights": ("finite and not negative", lambda x: x.isfinite() & (x >= 0)),
}


def check_column(column: Numbers, count: int, what: str) -> Tensor:
    """One number for each tuple, in double precision on the host. ``what`` ends in its kind."""
    try:
        numbers = column if isinstance(column, Tensor) else np.array(column, dtype=np.float64)
        numbers = torch.as_tensor(numbers, device="cpu").detach().double()
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold one number for each tuple ({error})") from None
    if numbers.shape not in ((count,), (count, 1)):
        rows = len(numbers) if numbers.dim() == 1 else count
        fault = f": row {rows} has none" if rows < count else f": row {count} has no tuple"
        raise ValueError(
            f"{what} must have shape [{count}], one for each tuple, got {list(numbers.shape)}"
            + (fault if rows != count else "")
        )
    numbers = numbers.reshape(count)
    rule, holds = _RULES[what.rpartition("_")[2]]
    if what.endswith("labels") and (numbers.abs() == 1).all():  # Beside 1 alone, -1 is false.
        numbers = numbers.clamp(min=0)
    good = holds(numbers)
    if not good.all():
        row = int((~good).nonzero()[0])
        value = "NaN" if numbers[row].isnan() else f"{numbers[row]:g}"
        raise ValueError(f"{what}: row {row} is {value}, but each must be {rule}")
    return numbers


def check_kind(kind: str, given: Set[str]) -> None:
    """Later tuples must have the labels or the values that a fit had, and no others."""
    odd = given ^ ({kind} - {"tuples"})
    if odd:
        what = "true tuples alone" if kind == "tuples" else kind
        fault = f"need {what} too" if kind in odd else f"cannot have {min(odd)}; fit again"
        raise ValueError(f"the model was fitted to {what}, so the new tuples {fault}")


def check_classes(labels: Tensor, what: str) -> None:
    if len(labels) > 0 and labels.min() == labels.max():
        raise ValueError(
            f"{what}: rows 0 to {len(labels) - 1} hold one class only, {labels[0]:g}. Both 0 and "
            "1 are needed; for true tuples alone, leave the labels out"
        )


@dataclass(frozen=True, eq=False)
class Observations:
    """Distinct, sorted tuples. Those of a symmetric relation are listed both ways round."""

    index: Tensor  # [J, N]
    targets: Tensor | None = None  # rates or mean values; without them every tuple is true
    weights: Tensor | None = None  # their mean is one
    unit: float = 1.0  # what a weight of one was given as

    def __len__(self) -> int:
        return self.index.size(1)

    def __getitem__(self, kept: Tensor) -> "Observations":
        targets, weights = (
            None if part is None else part[kept] for part in (self.targets, self.weights)
        )
        return Observations(self.index[:, kept], targets, weights, self.unit)

    def units(self) -> tuple[float, float]:
        """The mean and the standard deviation of the targets."""
        if self.targets is None:
            return 0.0, 1.0
        targets = self.targets.cpu().double()
        weights = self.weights_or_ones().cpu().double()
        mean = float(weights @ targets / weights.sum())
        return mean, float(weights @ (targets - mean).square() / weights.sum()) ** 0.5 or 1.0

    def weights_or_ones(self) -> Tensor:
        if self.weights is None:
            return torch.ones(len(self), device=self.index.device)
        return self.weights


def observe(
    index: Tensor,
    pair: ModePair | None,
    labels: Numbers | None = None,
    values: Numbers | None = None,
    weights: Numbers | None = None,
    prefix: str = "",
    counts_repeats: bool = True,
) -> Observations:
    """Checks the columns, and merges the rows of each tuple.

    Each row is an observation. A tuple has the sum of their weights, and the weighted mean of their
    values or labels. A row of weight zero is left out. With no column, a repeat says nothing new.
    """
    if labels is not None and values is not None:
        raise ValueError(f"give either {prefix}labels or {prefix}values, not both")
    if labels is None and values is None and weights is None:
        return Observations(TupleSet(mirror(index, pair)).index)
    count = index.size(1)
    what = prefix + ("values" if labels is None else "labels")
    given = values if labels is None else labels
    ones = torch.ones(count, dtype=torch.float64, device="cpu")
    target = ones if given is None else check_column(given, count, what)
    weight = ones if weights is None else check_column(weights, count, "weights")
    if count > 0 and not weight.any():
        raise ValueError(f"weights: rows 0 to {count - 1} are all 0, so there is nothing to learn")
    rows = weight.nonzero()[:, 0]
    if pair is not None and counts_repeats:
        columns = [column[rows].numpy() for column in (target, weight)]
        rows = rows[~mirror_copies(on_host(index)[:, rows.numpy()], pair, columns)]
    groups = facts(index[:, rows.to(index.device)], pair)
    group = groups.inverse.cpu()
    target = target[rows]
    largest = float(weight.max()) if count else 1.0
    weight = weight[rows] / largest
    zeros = target.new_zeros(len(groups))
    mean = zeros.index_add(0, group, weight * target) / zeros.index_add(0, group, weight)
    if labels is not None and not prefix:
        check_classes(target, what)
    weight = zeros.scatter_reduce(0, group, weight, "sum" if counts_repeats else "amax")
    tuples = TupleSet(mirror(groups.index, pair))

    def spread(column: Tensor) -> Tensor:
        column = column.repeat(1 if pair is None else 2).to(index.device, torch.get_default_dtype())
        return column.new_empty(len(tuples)).index_put_((tuples.inverse,), column)

    targets = None if given is None else spread(mean)
    if targets is not None and not targets.isfinite().all():
        row = int(rows[target.abs().argmax()])
        raise ValueError(f"{what}: row {row} is too large for {targets.dtype}")
    even = count == 0 or weight.min() == weight.max()
    shares = None if even else spread(weight / weight.mean())
    return Observations(tuples.index, targets, shares, largest * float(weight.mean()))


def distinct(
    events: Events, kind: str, device: torch.device, counts_repeats: bool = True
) -> Observations:
    """Each tuple of some events once, as :func:`observe` merges rows. How often a true tuple came
    is for the terms of events to tell, so it has its mean weight."""
    tuples = TupleSet(torch.from_numpy(events.index).to(device))
    weights, targets = (torch.from_numpy(x).to(device) for x in (events.weights, events.targets))

    def merged(column: Tensor, how: str) -> Tensor:
        zeros = column.new_zeros(len(tuples))
        return zeros.scatter_reduce_(0, tuples.inverse, column, how, include_self=False)

    if kind == "labels" and not counts_repeats:
        targets = targets[merged(torch.arange(len(events), device=device), "amax")]
    else:
        targets = merged(weights * targets, "sum") / merged(weights, "sum")
    if not counts_repeats:
        weights = merged(weights, "amax")
    elif kind == "tuples":
        weights = merged(weights, "mean")
    else:
        weights = merged(weights, "sum") * (len(tuples) / max(1, len(events)))
    even = len(weights) == 0 or weights.min() == weights.max()
    return Observations(
        tuples.index, None if kind == "tuples" else targets, None if even else weights
    )


def as_events(
    index: Tensor,
    ticks: np.ndarray,
    pair: ModePair | None,
    columns: Mapping[str, Numbers | None],
    weight_unit: float = 1.0,
) -> Events:
    """Checks the ``labels``, ``values`` and ``weights`` among some columns. Any ``context`` among
    them is encoded."""
    ones = np.ones(index.size(1))
    roles = ("labels", "values", "weights")
    given = {
        role: check_column(column, len(ones), role).numpy().copy()
        for role in roles
        if (column := columns.get(role)) is not None
    }
    if {"labels", "values"} <= given.keys():
        raise ValueError("give either labels or values, not both")
    targets = given.get("labels", given.get("values", ones))
    if abs(targets).max(initial=0) > np.finfo(np.float32).max:
        raise ValueError(f"values: row {abs(targets).argmax()} is too large for single precision")
    weights = given["weights"] / weight_unit if "weights" in given else ones
    context = None if columns.get("context") is None else np.asarray(columns["context"]).T
    weights, targets = weights.astype(np.float32), targets.astype(np.float32)
    return Events(on_host(index), ticks, weights, targets, context).in_order(pair)


# Values that lie this many of their deviations from zero would lose digits in single precision.
_FAR = 1000
# The lowest or highest value is an end of the scale if this share of the tuples have it.
_AT_AN_END = 0.01
_FEWEST_AT_AN_END = 5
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
