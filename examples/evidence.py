"""A new kind of evidence, for nodes that are numbered in order, as genes along a chromosome are."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from tgp_top import TOP, evaluate, split_tuples
from tgp_top.data.tuples.sets import TupleSet
from tgp_top.terms.interface import Column, Evidence, Terms
from tgp_top.terms.kinds import EVIDENCE


@dataclass(eq=False)
class NextDoorTerms(Terms):
    """The number of known tuples that differ from a cell by one step in one mode."""

    name = "next door"
    stored: ClassVar = {"known": torch.Tensor, "sizes": [int]}
    columns = (Column("known tuples next door", families=["next door"]),)

    known: torch.Tensor
    sizes: list[int]

    def cells(self, cells):
        known = TupleSet(self.known + 1)  # So that no step leads below zero.
        steps = torch.eye(len(self.sizes)).to(cells.index)[:, :, None]
        found = [known.find(cells.index + 1 + step) >= 0 for step in (*steps, *-steps)]
        return [torch.stack(found).sum(0).float()]


class NextDoor(Evidence):
    """A fit builds this for each fold, from the tuples that the fold may see."""

    name = "next door"
    families = ("next door",)

    def build(self, visible):
        return NextDoorTerms(visible.task.train, visible.task.sizes)


if __name__ == "__main__":
    # Each of 300 diseases is linked to a run of six among 3,000 genes.
    first = torch.randint(2995, (300, 1), generator=torch.manual_seed(0))
    links = torch.stack([torch.arange(1800) // 6, (first + torch.arange(6)).flatten()])
    train, test = split_tuples(links, ratios=(4, 1))
    before = evaluate(TOP().fit([300, 3000], train, mode=1), test, 1)
    EVIDENCE.append(NextDoor)
    after = evaluate(TOP().fit([300, 3000], train, mode=1), test, 1)
    print(f"AUC {after['auc']:.2f}, from {before['auc']:.2f}")
