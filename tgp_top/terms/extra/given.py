"""What a user may give as ``extra``: a function, some vectors, or a way to train either."""

import copy
import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from tgp_top.arguments import as_ids
from tgp_top.data import Queries, Stored, as_numbers

_EXACT = "donot_use_mm_for_euclid_dist"


class Modes(NamedTuple):
    """The nodes of a model."""

    names: Sequence[str]
    sizes: Sequence[int]
    ids: Mapping[str, Sequence[str]] | None
    device: torch.device
    #: Whether it may have gained nodes since some vectors were made.
    has_grown: bool = False
    #: The types whose nodes it numbered itself, in an order that the user cannot know.
    unordered: Collection[str] = ()


class Examples(NamedTuple):
    """Some known tuples, with any labels, values, weights and times by those names."""

    known: Tensor
    columns: Mapping[str, Tensor]


class Extra(Stored):
    """Some numbers about any tuple, which come from outside the model."""

    #: The nodes of each mode that it knows, unless it knows all.
    sizes: Sequence[float] | None = None

    def __call__(self, index: Tensor, times: Tensor | None) -> Any:
        raise NotImplementedError

    def of_model(self, modes: Modes) -> Self:
        """What one model keeps of it."""
        return self

    def likeness(self, queries: Queries) -> Tensor | None:
        """How strongly it proposes each node that it knows, ``[B, n]``, if that is cheap."""
        return None


class Function(Extra):
    """Numbers about a tuple that were not computed from the known tuples, such as a distance.

    Args:
        function: From an index ``[J, B]`` and its ``times`` to ``[B]`` or ``[B, F]``, on the
            index's device. ``times`` is ``None``, or ``[B]`` in float64, in the fit's own unit; for
            dates, that is seconds since 1970.

    Example:
        >>> from tgp_top import TOP
        >>> gap = Function(lambda index, times: (index[0] - index[1]).abs())
        >>> links = torch.stack([torch.arange(60), torch.arange(60) // 3 * 3])
        >>> model = TOP().fit([60, 60], links, extra={"gap": gap})
        >>> bool(model.score([[7], [8]]) > model.score([[7], [50]]))
        True
    """

    name = "function"

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(
                f"{type(self).__name__} takes a function, got {type(function).__name__}"
            )
        self.function = function

    def __call__(self, index: Tensor, times: Tensor | None) -> Any:
        return self.function(index, times)

    @classmethod
    def from_stored(cls, **fields: Any) -> Any:
        """A file holds no code."""
        return None


class Dot(Extra):
    """The dot product of two nodes' vectors, which were not computed from the known tuples. It also
    proposes candidates, and is saved with the model.

    Args:
        vectors: For each mode, ``[n, d]``; or a data frame with the ids as its index; or ``None``
            to leave the mode out. One alone serves each mode. With more than two, all are
            multiplied before the sum.

    Example:
        >>> Dot(torch.eye(3), torch.eye(3))(torch.tensor([[0, 0], [0, 2]]), None)
        tensor([1., 0.])
    """

    name = "dot"
    stored: ClassVar[Mapping[str, Any]] = {"vectors": [Tensor | None]}

    has_gaps = False  # whether NaN stands for what is not known

    def __init__(self, *vectors: Any) -> None:
        self.vectors = [*vectors]

    @classmethod
    def from_stored(cls, **fields: Any) -> Self:
        return cls(*fields["vectors"])

    @property
    def sizes(self) -> Sequence[float]:  # type: ignore[override]
        return [math.inf if each is None else len(each) for each in self.vectors]

    def of_model(self, modes: Modes) -> Self:
        given = self.vectors * len(modes.names) if len(self.vectors) == 1 else self.vectors
        if len(given) != len(modes.names) or sum(each is not None for each in given) < 2:
            raise ValueError(f"it needs vectors or None for each of {len(modes.names)} modes")
        checked = {}
        for each, name, size in zip(given, modes.names, modes.sizes, strict=True):
            if each is not None:
                checked[id(each), name] = _checked(each, name, size, modes)
                if not (self.has_gaps or checked[id(each), name].isfinite().all()):
                    raise ValueError(f"the vectors of {name} hold NaN or infinity")
        if len({each.size(1) for each in checked.values()}) > 1:
            raise ValueError("the vectors of its modes differ in length")
        return type(self)(*map(checked.get, zip(map(id, given), modes.names, strict=True)))

    def _rows(self, index: Tensor, skip: int | None = None) -> list[Tensor]:
        modes = (j for j, each in enumerate(self.vectors) if each is not None and j != skip)
        return [self.vectors[j][index[j].clamp(max=len(self.vectors[j]) - 1)] for j in modes]

    def __call__(self, index: Tensor, times: Tensor | None) -> Tensor:
        return reduce(torch.mul, self._rows(index)).sum(1)

    def _likeness(self, given: list[Tensor], vectors: Tensor) -> Tensor:
        products = reduce(torch.mul, given) @ vectors.t()
        return products.sub_(products.mean(1, keepdim=True))

    def likeness(self, queries: Queries) -> Tensor | None:
        vectors = self.vectors[queries.mode]
        if vectors is None:
            return None
        return self._likeness(self._rows(queries.index, queries.mode), vectors)


def _checked(vectors: Any, name: str, size: int, modes: Modes) -> Tensor:
    """A frame is put in the order of the ids, with zeros for those that it lacks."""
    if hasattr(vectors, "reindex"):
        if modes.ids is None:
            raise ValueError("a data frame of vectors needs a model with ids")
        vectors = vectors.set_axis(as_ids(vectors.index))
        if not vectors.index.isin(modes.ids[name]).any():
            raise ValueError(f"no row of its data frame has an id of {name} as its index")
        vectors = vectors.reindex(modes.ids[name], fill_value=0).to_numpy()
    elif name in modes.unordered:
        raise ValueError(
            f"only the tuples name the nodes of {name}, so the rows of an array could be any. "
            "Give a data frame with the ids as its index, or their order as ids="
        )
    numbers = as_numbers(vectors, "the vectors").detach()
    if numbers.dim() != 2 or not (1 if modes.has_grown else size) <= len(numbers) <= size:
        raise ValueError(f"graph {name!r} has {size} nodes, but the shape is {[*numbers.shape]}")
    return numbers.to(modes.device, torch.float32, copy=True)


class Distance(Dot):
    """How near the two nodes of a tuple are, by their positions. A node's ``spacing`` from its
    nearest and the ``span`` between any two give the scales of two numbers, which a head's
    logarithm turns into the log of the distance and the distance itself."""

    name = "distance"
    stored: ClassVar = {**Dot.stored, "spacing": float, "span": float}

    has_gaps = True
    spacing = 1.0
    span = 1.0

    @classmethod
    def from_stored(cls, **fields: Any) -> Self:
        found = cls(*fields.pop("vectors"))
        vars(found).update(fields)
        return found

    def of_model(self, modes: Modes) -> Self:
        """Far from the origin, single precision would round near places together."""
        origin = next(each for each in self.vectors if each is not None).double().nanmean(0)
        moved = [None if each is None else each - origin.to(each.device) for each in self.vectors]
        found = Dot.of_model(type(self)(*moved), modes)
        first, second = (each for each in found.vectors if each is not None)
        gaps = torch.cdist(first[:: 1 + len(first) // 32], second, compute_mode=_EXACT)
        found.span = float(gaps.nanmean().nan_to_num()) or 1.0
        found.spacing = float(gaps.where(gaps > 0, found.span).amin(1).median())
        return found

    def __call__(self, index: Tensor, times: Tensor | None) -> Tensor:
        gaps = torch.sub(*self._rows(index)).norm(dim=1).nan_to_num(self.span)
        return torch.stack([1 / (1 + gaps / self.spacing), (-4 * gaps / self.span).exp()], 1)

    def _likeness(self, given: list[Tensor], vectors: Tensor) -> Tensor:
        gaps = torch.cdist(given[0], vectors, compute_mode=_EXACT).nan_to_num_(math.inf)
        return 1 / (1 + gaps / self.spacing)


class Trained(Function):
    """A model that learns from the known tuples, such as a GNN.

    A fit trains it twice: on all tuples, and without those on which the head learns how far to
    trust it. So what it has memorised cannot mislead the head. ``update`` trains nothing.

    Args:
        function: Trains a new model on the tuples ``[J, N]`` that it is given, and on no others. It
            returns a :class:`Dot`, or a function as :class:`Function` takes one. If it has keywords
            named ``labels``, ``values``, ``weights`` or ``times``, it gets those of the tuples too.

    Example:
        >>> def train(known):
        ...     table = torch.sparse_coo_tensor(known, torch.ones(known.size(1)), (60, 60))
        ...     left, values, right = torch.svd_lowrank(table, 8)
        ...     return Dot(left * values, right)
        >>> from tgp_top import TOP
        >>> links = torch.randint(60, (2, 200))
        >>> model = TOP().fit([60, 60], links, extra={"svd": Trained(train)})
    """

    _modes: Modes
    _kept: dict[str, Extra]
    #: What a loaded model has to train it on.
    rows: Examples

    def of_model(self, modes: Modes) -> Self:
        own = copy.copy(self)
        own._modes = modes
        own._kept = {}
        return own

    def on(self, rows: Examples) -> Extra:
        wanted = inspect.signature(self.function).parameters
        columns = {role: x.clone() for role, x in rows.columns.items() if role in wanted}
        with torch.enable_grad():
            found = self.function(rows.known.clone(), **columns)
        if isinstance(found, Trained) or not callable(found):
            raise TypeError(
                f"its training must return a function or Dot(z), got {type(found).__name__}"
            )
        if isinstance(found, Dot):
            return found.of_model(self._modes)
        function = Function(found)
        function.sizes = self._modes.sizes
        return function

    def kept(self, stage: str, rows: Callable[[], Examples] | None = None) -> Extra:
        """Trained once for each ``stage``."""
        if stage not in self._kept:
            self._kept[stage] = self.on(rows() if rows else self.rows)
        return self._kept[stage]
