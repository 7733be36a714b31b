"""One split of a problem, as every method gets it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from benchmarks.problems.measures import Metrics


@dataclass(frozen=True)
class Case:
    """A method may see everything here but ``measure``, which holds the test part."""

    graphs: Any
    node_types: tuple[str, ...]
    #: ``[J, N]``. A tuple of a symmetric relation is listed one way round.
    train: Tensor
    measure: Callable[[Any], Metrics]
    values: Tensor | None = None
    symmetric: tuple[int, int] | None = None
    #: The ranked mode; ``None`` where given tuples are scored or both directions are ranked.
    mode: int | None = None
    times: Tensor | None = None
    #: Further keywords of ``TOP.fit`` that state the question, such as its ``horizon``.
    question: Mapping[str, Any] = field(default_factory=dict)
    #: Validation tuples, where the protocol has some. They choose settings, and are not trained on.
    val: Tensor | None = None
    #: The type of the links, if ``graphs`` is a ``HeteroData`` that holds them.
    edge_type: tuple[str, str, str] | None = None
    #: The attribute that holds the relations of two graphs that are to be matched.
    relations: str | None = None
    #: Whether the test is on nodes that have no training tuple.
    new_nodes: bool = False
    seed: int = 0
    #: The figure of ``measure`` by which to choose settings.
    metric: str = "auc"
    #: The same protocol without the test part, to choose settings on; ``None`` in that case itself.
    development: "Case | None" = None

    @property
    def sizes(self) -> tuple[int, ...]:
        entries = (self.graphs[name] for name in self.node_types)
        return tuple(
            e if isinstance(e, int) else e.num_nodes if hasattr(e, "num_nodes") else len(e)
            for e in entries
        )

    def quality(self, model: Any) -> float:
        """Higher is better."""
        return self.measure(model)[self.metric] * (-1 if is_error(self.metric) else 1)


#: A protocol gives the case, and its development case.
Cases = tuple[Case, Case]


def is_error(metric: str) -> bool:
    return "mse" in metric
