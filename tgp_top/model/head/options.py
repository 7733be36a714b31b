"""The keywords of ``TOP`` that are about its heads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

from tgp_top._checks import check_choice, check_count, check_positive
from tgp_top.data import check_hold_outs
from tgp_top.terms import DEGREES, EXTRA, MATCHING, offered_families
from tgp_top.typing import EffortName, HeadName, HoldOuts


@dataclass
class BankOptions:
    """The keyword ``bank`` of ``TOP``."""

    kernels: list[str] | None
    prior: float | None
    seed: int | None
    used: list[str] | None

    @staticmethod
    def of(given: Mapping | None) -> "BankOptions":
        if not isinstance(given, Mapping | None):
            raise TypeError(f"bank must be a mapping, as {{'prior': 10}}; got {given!r}")
        given = given or {}
        offered = offered_families()
        for name in given:
            check_choice(name, "each key of bank", ("kernels", "prior", "seed", "used"))
        kernels = given.get("kernels")
        prior = given.get("prior")
        seed = given.get("seed")
        if kernels is not None:
            kernels = [check_choice(x, "each of the bank's kernels", offered) for x in kernels]
        used = given.get("used")
        if used is not None:
            used = [
                check_choice(x, "each that the bank uses", [*offered, DEGREES, EXTRA, MATCHING])
                for x in used
            ]
        return BankOptions(
            kernels,
            None if prior is None else check_positive(prior, "the bank's prior"),
            None if seed is None else check_count(seed, "the bank's seed", minimum=0),
            used,
        )


@dataclass
class HeadOptions:
    """They are checked, and kept as they were given."""

    head: HeadName | None = None
    bank: Mapping | None = None
    hold_out: HoldOuts = "auto"
    effort: EffortName = "medium"
    matching: bool | None = None

    def __post_init__(self) -> None:
        if self.head is not None:
            check_choice(self.head, "head", get_args(HeadName))
        check_choice(self.effort, "effort", get_args(EffortName))
        if not isinstance(self.matching, bool | None):
            raise TypeError(f"matching must be True, False or None, got {self.matching!r}")
        BankOptions.of(self.bank)
        check_hold_outs(self.hold_out)

    def asks_for_matching(self, names_route: bool = False) -> bool | None:
        """``None`` leaves it to the tuples. Other settings are those of the usual model."""
        is_usual = names_route or self.bank or self.hold_outs or self.head not in (None, "auto")
        return False if self.matching is None and is_usual else self.matching

    @property
    def hold_outs(self) -> list[str]:
        return check_hold_outs(self.hold_out)

    @property
    def is_optional(self) -> bool:
        """Whether the fit may drop the head. A head for new nodes needs the main one."""
        return self.head in (None, "auto") and {"nodes", "time"}.isdisjoint(self.hold_outs)

    @property
    def asks_for_head(self) -> bool:
        return self.bank is not None or bool(self.hold_outs) or self.head not in (None, "none")
