"""The kinds of evidence that a fit tries."""

from collections.abc import Collection

from tgp_top.data import Task
from tgp_top.terms.bank import Bank, BankEvidence
from tgp_top.terms.context import Context
from tgp_top.terms.convex.evidence import ConvexFit
from tgp_top.terms.events.folds import EventFolds
from tgp_top.terms.extra.evidence import ExtraEvidence, examples_of
from tgp_top.terms.folds import Folds
from tgp_top.terms.interface import Evidence, Visible
from tgp_top.terms.learned_features import LearnedFeatures
from tgp_top.terms.logs import Logs, RelatedTargets
from tgp_top.terms.matching.evidence import Matching
from tgp_top.terms.nodes import NodeNumbers
from tgp_top.terms.paths.evidence import AnyRelation, TypedPaths
from tgp_top.terms.products.evidence import KernelProducts
from tgp_top.terms.tensor_factors import TensorFactors

#: In the order in which a head reads their terms.
EVIDENCE: list[type[Evidence]] = [
    Matching,
    ConvexFit,
    KernelProducts,
    TypedPaths,
    AnyRelation,
    TensorFactors,
    LearnedFeatures,
    Logs,
    RelatedTargets,
    Context,
    NodeNumbers,
]


def folds_of(task: Task) -> Folds:
    return EventFolds(task) if task.hold_out == "time" else Folds(task)


def offered_families() -> list[str]:
    return [name for kind in EVIDENCE for name in kind.families]


def plan_bank(visible: Visible, families: Collection[str]) -> Bank:
    """With all evidence that applies to the task, within the ``families``."""
    task = visible.task
    planned = [kind.plan(visible, families) for kind in EVIDENCE]
    planned += [ExtraEvidence.of(task, title, lambda: examples_of(task)) for title in task.extra]
    return BankEvidence([each for each in planned if each is not None]).build(visible)
