"""Tuples with what is known of each: a label or a value, and a weight."""

from collections.abc import Mapping, Set
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.tuples.events import Events
from tgp_top.tuples.mirrors import facts
from tgp_top.tuples.sets import TupleSet, mirror
from tgp_top.typing import Column, ModePair

_RULES = {
    "labels": ("0 or 1", lambda x: (x == 0) | (x == 1)),
    "values": ("a finite number", lambda x: x.isfinite()),
    "weights": ("finite and not negative", lambda x: x.isfinite() & (x >= 0)),
}


def check_column(column: Column, count: int, what: str) -> Tensor:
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
    numbers, (rule, holds) = numbers.reshape(count), _RULES[what.rpartition("_")[2]]
    if what.endswith("labels") and (numbers.abs() == 1).all():  # Beside 1 alone, -1 is false.
        numbers = numbers.clamp(min=0)
    if not (good := holds(numbers)).all():
        row = int((~good).nonzero()[0])
        value = "NaN" if numbers[row].isnan() else f"{numbers[row]:g}"
        raise ValueError(f"{what}: row {row} is {value}, but each must be {rule}")
    return numbers


def check_kind(kind: str, given: Set[str]) -> None:
    """Later tuples must have the labels or the values that a fit had, and no others."""
    if odd := given ^ ({kind} - {"tuples"}):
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
    targets: Tensor | None = None  # labels or values; without them every tuple is true
    weights: Tensor | None = None  # their mean is one

    def __len__(self) -> int:
        return self.index.size(1)

    def __getitem__(self, kept: Tensor) -> "Observations":
        parts = (None if part is None else part[kept] for part in (self.targets, self.weights))
        return Observations(self.index[:, kept], *parts)

    def units(self) -> tuple[float, float]:
        """The mean and the standard deviation of the targets."""
        if self.targets is None:
            return 0.0, 1.0
        targets, weights = self.targets.cpu().double(), self.weights_or_ones().cpu().double()
        mean = float(weights @ targets / weights.sum())
        return mean, float(weights @ (targets - mean).square() / weights.sum()) ** 0.5 or 1.0

    def weights_or_ones(self) -> Tensor:
        if self.weights is None:
            return torch.ones(len(self), device=self.index.device)
        return self.weights


def observe(
    index: Tensor,
    pair: ModePair | None,
    labels: Column | None = None,
    values: Column | None = None,
    weights: Column | None = None,
    prefix: str = "",
) -> Observations:
    """Checks the columns, and merges each repeated tuple.

    A repeated tuple counts once, with its largest weight and the weighted mean of its values.
    Its labels must agree. A tuple of weight zero is left out.
    """
    if labels is not None and values is not None:
        raise ValueError(f"give either {prefix}labels or {prefix}values, not both")
    if labels is None and values is None and weights is None:
        return Observations(TupleSet(mirror(index, pair)).index)
    count, what = index.size(1), prefix + ("values" if labels is None else "labels")
    given = values if labels is None else labels
    ones = torch.ones(count, dtype=torch.float64, device="cpu")
    target = ones if given is None else check_column(given, count, what)
    weight = ones if weights is None else check_column(weights, count, "weights")
    if count > 0 and not weight.any():
        raise ValueError(f"weights: rows 0 to {count - 1} are all 0, so there is nothing to learn")
    rows = weight.nonzero()[:, 0]
    groups = facts(index[:, rows.to(index.device)], pair)
    group = groups.inverse.cpu()
    target = target[rows]
    weight = weight[rows] / weight.amax() if count else weight
    zeros = target.new_zeros(len(groups))
    mean = zeros.index_add(0, group, weight * target) / zeros.index_add(0, group, weight)
    if labels is not None:
        if (clash := (mean[group] - target).abs() > 0).any():
            same = group == group[clash][0]
            first, second = sorted(int(rows[same & (target == label)][0]) for label in (0, 1))
            raise ValueError(
                f"{what}: rows {first} and {second} give the tuple "
                f"{tuple(index[:, first].tolist())} opposite labels"
            )
        if not prefix:
            check_classes(mean, what)
    weight = zeros.scatter_reduce(0, group, weight, "amax")
    tuples = TupleSet(mirror(groups.index, pair))

    def spread(column: Tensor) -> Tensor:
        column = column.repeat(1 if pair is None else 2).to(index.device, torch.get_default_dtype())
        return column.new_empty(len(tuples)).index_put_((tuples.inverse,), column)

    targets = None if given is None else spread(mean)
    if targets is not None and not targets.isfinite().all():
        row = int(rows[target.abs().argmax()])
        raise ValueError(f"{what}: row {row} is too large for {targets.dtype}")
    even = count == 0 or weight.min() == weight.max()
    return Observations(tuples.index, targets, None if even else spread(weight / weight.mean()))


def distinct(events: Events, kind: str, device: torch.device) -> Observations:
    """Each tuple of some events once, with its largest weight, and its last label or mean value."""
    tuples = TupleSet(torch.from_numpy(events.index).to(device))
    group, zeros = tuples.inverse, torch.zeros(len(tuples), device=device)
    weights, targets = (torch.from_numpy(x).to(zeros) for x in (events.weights, events.targets))
    if kind == "labels":
        order = torch.arange(len(group), device=device)
        targets = targets[zeros.long().scatter_reduce_(0, group, order, "amax")]
    else:
        targets = zeros.index_add(0, group, weights * targets) / zeros.index_add(0, group, weights)
    weights = zeros.scatter_reduce(0, group, weights, "amax")
    even = len(weights) == 0 or weights.min() == weights.max()
    return Observations(
        tuples.index, None if kind == "tuples" else targets, None if even else weights
    )


def as_events(
    index: Tensor,
    ticks: np.ndarray,
    pair: ModePair | None,
    columns: Mapping[str, Column | None],
    weight_unit: float = 1.0,
) -> Events:
    """Checks the ``labels``, ``values`` and ``weights`` among some columns."""
    ones, roles = np.ones(index.size(1)), ("labels", "values", "weights")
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
    return Events.of(on_host(index), ticks, weights, targets, pair)
