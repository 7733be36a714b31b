"""A reason, and the words that all kinds of reason share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from numpy import ndarray

from tgp_top.data import NodeSet, Related
from tgp_top.typing import ModePair

#: The verb of a relation that has no name.
LINKED = "is linked to"


#: The most reasons that an explanation gives.
MOST_REASONS = 5


class Edge(NamedTuple):
    """Two nodes, by their names, that a reason joins."""

    source: str
    target: str
    is_likeness: bool = False  # otherwise it is a known link


class Reason(NamedTuple):
    """One sentence of an explanation."""

    strength: float  # about what it adds to the score
    text: str
    tuples: Sequence[int] = ()  # the places of the known tuples that it names
    edges: Sequence[Edge] = ()  # for a drawing, in order from the first node asked about


class Measure(NamedTuple):
    """One way in which the nodes of a type are near one that is asked about."""

    nearness: ndarray  # of every node; 0 for none
    words: Callable[[int], str]  # what a node does to that one, as "resembles b (0.8)"


def name_of(ids: Mapping[str, Sequence[str]], node_type: str, node: int) -> str:
    """A bare number says too little, so it gets its type."""
    text = ids[node_type][node] if node_type in ids else str(node)
    return f"{'node' if node_type.isdecimal() else node_type} {text}" if text.isdecimal() else text


@dataclass
class Facts:
    """All that reasons may cite. For a model with times, that is what came before the query."""

    ids: Mapping[str, Sequence[str]]
    node_types: Sequence[str]
    sizes: Sequence[int]
    symmetric: ModePair | None
    verb: str  # the name of the predicted relation
    graphs: Mapping[str, NodeSet]
    known: ndarray  # [J, N]
    kind: str  # "tuples", "labels" or "values"
    ranked: int | None  # the mode whose nodes compete, if scores compare only within a query
    related: Related
    places: ndarray  # of the known tuples, among all that the model has
    targets: ndarray | None = None  # the label or the value of each known tuple
    #: Further ways in which nodes may be near a node, which is given after its mode.
    measures: Callable[[int, int], list[Measure]] = lambda mode, node: []
    #: By node type, the names of the columns of each table of features, where it has any.
    feature_names: Mapping[str, list[list[str]]] = field(default_factory=dict)
    #: With times: for the place of a known tuple, when it last came, in words.
    when: Callable[[int], str] | None = None

    def name(self, mode: int, node: int) -> str:
        return name_of(self.ids, self.node_types[mode], node)

    @property
    def twice(self) -> ModePair | None:
        """Two modes that one node type fills."""
        types = list(self.node_types)
        pairs = ((types.index(name), j) for j, name in enumerate(types) if name in types[:j])
        return self.symmetric or next(pairs, None)


def path_sentence(names: Sequence[str], steps: Sequence[tuple[str, bool]]) -> str:
    """As "a targets b, which causes c". A step is a verb, and whether it runs along the path."""
    text = ""
    is_last_word = False
    for source, target, (verb, forward) in zip(names, names[1:], steps, strict=False):
        if is_last_word and forward:
            text += f", which {verb} {target}"
        else:
            subject, other = (source, target) if forward else (target, source)
            clause = f"{subject} {verb} {other}"
            text = f"{text}, and {clause}" if text else clause
        is_last_word = forward
    return text
