"""What a user gives, as evidence: checked at each call, and trained without what is held out."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top.data import HOLD_OUTS, PAIR, Queries, Task, hold_out, swap
from tgp_top.terms.extra.given import Examples, Extra, Modes, Trained
from tgp_top.terms.interface import Column, Cost, Evidence, Terms, Values, Visible
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.vectors import Vectors
from tgp_top.typing import ModePair

#: The family of these terms. They are always built.
EXTRA = "extra"
_PROBES = 8192
_HALVINGS = 8  # of the share of the probes that lie in a tail
_CELLS_AT_ONCE = 2**16
_PROPOSED_AT_ONCE = 2**24


@contextmanager
def named(title: str) -> Iterator[None]:
    """Puts the name of some evidence into any error that it causes."""
    try:
        yield
    except (ValueError, TypeError, LookupError, RuntimeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"extra[{title!r}]: {error}") from error


def of_model(extra: Mapping[str, Any] | None, modes: Modes) -> dict[str, Extra]:
    """The keyword ``extra``, checked."""
    if not isinstance(extra, Mapping | None):
        raise TypeError(f"extra must map names to evidence, got {type(extra).__name__}")
    found = {}
    for title, each in (extra or {}).items():
        with named(title):
            if not isinstance(title, str) or not title:
                raise TypeError("its name must be some text")
            if not isinstance(each, Extra):
                raise TypeError(
                    "it must be a Function, a Dot or, if it learns from the known tuples, a Trained"
                )
            found[title] = each.of_model(modes)
    return found


def examples_of(task: Task) -> Examples:
    seen = task.observed
    columns = {task.kind: seen.targets, "weights": seen.weights}
    return Examples(seen.index, {role: x for role, x in columns.items() if x is not None})


def _values(given: Extra, index: Tensor, times: Tensor | None) -> Tensor:
    """``[B, F]``"""
    try:
        found = given(index.clone(), times)
    except IndexError as error:
        raise ValueError(f"{error}. For new nodes, give it again by update(extra=)") from error
    found = found if isinstance(found, Tensor) else torch.tensor(np.asarray(found, float))
    count = index.size(1)
    if found.dim() not in (1, 2) or len(found) != count or found.numel() == 0:
        raise ValueError(f"it must return [{count}] or [{count}, F], got {[*found.shape]}")
    if found.device != index.device:
        raise ValueError(f"its index is on {index.device}, but it returned on {found.device}")
    found = found.detach().reshape(count, -1).float()
    if not found.isfinite().all():
        cell = index[:, ~found.isfinite().all(1)][:, 0].tolist()
        raise ValueError(f"it returned NaN or infinity for the tuple {cell}")
    return found


@dataclass(eq=False)
class ExtraEvidence(Evidence):
    """One entry of ``extra``. Each of its numbers gives three terms: itself, and how rarely a cell
    has so high and so low a one. It is measured against *probes*, which are evenly spread cells."""

    name = "extra"
    stored: ClassVar = {
        "title": str,
        "learns": bool,
        "sizes": [int],
        "time": float | None,
        "amounts": [bool],
        "usual": [float],
    }

    title: str
    learns: bool  # If so, what is no amount is standardised, as two trainings may differ in scale.
    sizes: list[int]  # of the fit
    time: float | None  # of the probes
    amounts: list[bool]  # whether each number is never negative
    usual: list[float]

    @property
    def serves_new_nodes(self) -> bool:  # type: ignore[override]
        """Folds of nodes would take further trainings."""
        return not self.learns

    @staticmethod
    def of(
        task: Task, title: str, examples: Callable[[], Examples], time: float | None = None
    ) -> "ExtraEvidence":
        given = task.extra[title]
        plain = ExtraEvidence(title, isinstance(given, Trained), task.sizes, time, [], [])
        with named(title):
            found = plain.probed(trained(given, "all", examples), task.device)
        amounts = (found >= 0).all(0)
        usual = found.median(0).values
        if plain.learns:
            usual = usual.where(amounts, 0)
        return replace(plain, amounts=amounts.tolist(), usual=usual.tolist())

    def probed(self, given: Extra, device: torch.device) -> Tensor:
        """The probes are Roberts' sequence, which needs no random numbers."""
        modes = len(self.sizes)
        ratio = np.roots([1, *[0] * (modes - 1), -1, -1]).real.max()
        places = np.outer(ratio ** -np.arange(1.0, modes + 1), np.arange(_PROBES)) + 0.5
        index = torch.tensor(places % 1 * np.c_[self.sizes], device=device).long()
        if self.time is None:
            return _values(given, index, None)
        return _values(given, index, torch.full_like(index[0], self.time, dtype=torch.float64))

    def build(self, visible: Visible) -> "ExtraTerms":
        task = visible.task
        given = task.extra.get(self.title)
        if given is None:
            raise ValueError(f"it needs extra[{self.title!r}], as at its fit")
        with named(self.title):
            if isinstance(given, Trained) and visible.whole is not None:
                given = _without_fold(given, visible)
            given = trained(given, "all", lambda: examples_of(task))
        return ExtraTerms(self, task.sizes, task.symmetric, {self.title: given})


def trained(given: Extra, stage: str, examples: Callable[[], Examples] | None = None) -> Extra:
    return given.kept(stage, examples) if isinstance(given, Trained) else given


def _without_fold(given: Trained, visible: Visible) -> Extra:
    """One training serves several folds, and sees none of them."""
    whole = visible.whole
    fold = visible.task
    assert whole is not None
    first = fold.fold - fold.fold % thresholds.FOLDS_OF_A_TRAINING
    key = given, fold.hold_out, first
    if key not in visible.shared:
        whole = replace(whole, hold_out=fold.hold_out, seed=fold.seed)
        kind = HOLD_OUTS[fold.hold_out]
        parts = [*kind.parts(whole, [1] * kind.folds)][
            first : first + thresholds.FOLDS_OF_A_TRAINING
        ]
        visible.shared[key] = given.on(examples_of(hold_out(whole, torch.cat(parts, 1))))
    return visible.shared[key]


class _Scales(NamedTuple):
    """Of each number, over the probes."""

    center: Tensor
    spread: Tensor
    high: Tensor  # the values that a half of them exceed, a quarter, an eighth and so on
    low: Tensor  # the same of their negatives

    @staticmethod
    def of(probed: Tensor) -> "_Scales":
        spread, center = torch.std_mean(probed, 0)
        places = [-(_PROBES >> halving) for halving in range(1, _HALVINGS + 2)]
        high, low = (each.sort(0).values[places] for each in (probed, -probed))
        return _Scales(center, spread.masked_fill(spread == 0, 1), high, low)


def _rarity(values: Tensor, marks: Tensor) -> Tensor:
    """How many of the ``marks`` each value has passed. It goes on beyond the last, ever slower."""
    steps = ((values[:, None] - marks[:-1]) / marks.diff(dim=0).clamp(min=1e-30)).clamp(0, 1)
    width = (marks[-1] - marks[-3]) / 2
    beyond = ((values - marks[-1]) / width).clamp(min=0).where(width > 0, 0)
    return steps.sum(1) + _HALVINGS * (beyond / _HALVINGS).log1p()


@dataclass(eq=False)
class ExtraTerms(Terms):
    """The numbers of one entry of ``extra``. A symmetric tuple gets the mean of both ways round.
    One with a node that the entry does not know gets the usual values, as all do with no entry."""

    name = "extra"
    stored: ClassVar = {"evidence": ExtraEvidence, "sizes": [int], "symmetric": PAIR}
    shared = ("extra",)

    evidence: ExtraEvidence
    sizes: list[int]
    symmetric: ModePair | None
    extra: Mapping[str, Extra]
    times_of: Callable[[Queries], Tensor] | None = None

    def __post_init__(self) -> None:
        own = self.evidence
        self._scales: _Scales | None = None
        tail = Column(own.title, [EXTRA], is_amount=False, group=own.title, reasons="title")
        numbers = zip(own.amounts, own.usual, strict=True)
        self.columns = [tail._replace(is_amount=x, usual=usual) for x, usual in numbers]
        for side in ("high", "low"):
            self.columns += [tail._replace(label=f"{own.title}, rarely so {side}")] * len(own.usual)

    @property
    def most_folds(self) -> int:
        return thresholds.FOLDS_OF_A_TRAINING if self.evidence.learns else thresholds.FOLDS

    @cached_property
    def _given(self) -> Extra:
        with named(self.evidence.title):
            return trained(self.extra[self.evidence.title], "all")

    def _at(self, index: Tensor, times: Tensor | None) -> Tensor:
        own = self.evidence
        given = self._given
        with named(own.title):
            found = _values(given, index, times)
            if found.size(1) != len(own.usual):
                raise ValueError(f"it had {len(own.usual)} numbers at the fit, not {found.size(1)}")
            if self.symmetric is not None:
                found = (found + _values(given, swap(index, self.symmetric), times)) / 2
            self._scales = self._scales or _Scales.of(own.probed(given, index.device))
        center, spread, high, low = self._scales
        tails = [_rarity(found, high), _rarity(-found, low)]
        if own.learns:
            found = found.where(found.new_tensor(own.amounts) > 0, (found - center) / spread)
        return torch.cat([found, *tails], 1)

    def cells(self, cells: Queries) -> Values:
        index = cells.index
        found = torch.tensor([x.usual for x in self.columns], device=index.device).repeat(
            len(cells), 1
        )
        if not self.extra:
            return found.t()
        sizes = self._given.sizes or self.sizes
        is_known = torch.stack([row < size for row, size in zip(index, sizes, strict=True)]).all(0)
        times = self.times_of and self.times_of(cells)
        for rows in is_known.nonzero()[:, 0].split(_CELLS_AT_ONCE):
            if len(rows):
                found[rows] = self._at(index[:, rows], None if times is None else times[rows])
        return found.t()

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        return super().cost(mode, count)._replace(room=(8 + len(self.sizes)) * self.sizes[mode])

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        size = self.sizes[queries.mode]
        parts = []
        for index in queries.index.split(max(1, _PROPOSED_AT_ONCE // size), 1):
            found = self._given.likeness(Queries(index, queries.mode)) if self.extra else None
            if found is None:
                return []
            found = pad(found.clamp_(min=0), (0, size - found.size(1)))
            parts.append(Proposal(found).sparse(min(size, thresholds.SHORTLIST)))
        return [Proposal(Vectors.joined(parts), self.evidence.title)]
