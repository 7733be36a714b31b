"""Choosing the filter route's sum of products on validation tuples."""

from itertools import product
from math import prod

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import Answers, Queries, Task, TupleSet, queries_of
from tgp_top.solvers import PANEL, mixture_weights
from tgp_top.terms.convex.scorers import product_of, unexplored_nodes
from tgp_top.terms.kernels.base import Kernel, Source, Summand, indicator
from tgp_top.terms.kernels.registry import kernels_of
from tgp_top.terms.products.product import Support
from tgp_top.terms.products.sum import ProductSum
from tgp_top.terms.products.ways import may_be_local

_MAX_BLOCK_CELLS = 2**27
_FLOOR_SHARE = 0.1


def first_term(sources: list[Source]) -> Summand:
    """The plain product graph: the first kernel of each mode."""
    return Summand([next(iter(kernels_of(source, "filter"))) for source in sources])


def _candidates(sources: list[Source]) -> list[dict[str, Kernel]]:
    """The kernels to try in each mode. With many graphs, the last of each are dropped."""
    found = [{n: k for n, k in kernels_of(s, "filter").items() if not k.is_zero} for s in sources]
    while prod(map(len, found)) > thresholds.MOST_PRODUCTS:
        max(found, key=len).popitem()
    return found


def sparse_entries(task: Task) -> int:
    """About how many numbers a query touches in one step on every graph."""
    return 10 * task.train.size(1) + sum(
        nodes.num_nodes * (1 + 12 * len(nodes.similarities)) + sum(len(g.col) for g in nodes.graphs)
        for nodes in task.nodes
    )


def _dense_count(task: Task) -> int:
    count = max(
        thresholds.SELECTION_TUPLES[0],
        min(thresholds.SELECTION_TUPLES[1], thresholds.SELECTION_ENTRIES // sparse_entries(task)),
    )
    return max(1, count // len(task.modes))


def validation_sample(task: Task) -> list[Tensor]:
    """Validation tuples for each of the task's modes."""
    assert task.val is not None
    val = TupleSet(task.val).index
    share = min(1, thresholds.SELECTION_UNDER_HEAD * task.effort) if task.headed else 1
    count = max(1, int(share * thresholds.SELECTION_TUPLES[1]) // len(task.modes))
    draws = task.draws()
    return [val[:, draws.order(val.size(1))[:count]] for _ in task.modes]


def _features(
    kernels: list[dict[str, Kernel]],
    sizes: list[int],
    known: Tensor,
    coefficients: Tensor,
    val: Tensor,
    mode: int,
) -> Tensor:
    """Every product's score of each tuple, of all its query's candidates together, and of the
    unexplored ones together: ``[3, V, products]``."""

    def at_known(j: int, block: Tensor) -> Tensor:  # [V, kernels, N]
        rows = torch.stack([kernel.apply(block).t() for kernel in kernels[j].values()], 1)
        return rows.gather(2, known[j].expand(*rows.shape[:2], -1))

    answers = Answers(known, mode)
    size = sizes[mode]
    unexplored = at_known(mode, unexplored_nodes(known, mode, size)[:, None])[0]
    others = [j for j in range(len(sizes)) if j != mode]
    shape = [len(kernels[j]) for j in (*others, mode)]
    cells = max(known.size(1) * max(prod(shape[:-1]), shape[-1]), *sizes)
    parts = []
    for part in val.split(max(1, min(PANEL, _MAX_BLOCK_CELLS // cells)), 1):
        given = coefficients.expand(part.size(1), 1, -1)
        for j in others:
            columns = at_known(j, indicator(part[j], sizes[j]))
            given = (given[:, :, None] * columns[:, None]).flatten(1, 2)
        candidates = coefficients.new_ones(size, part.size(1))
        row, node = answers.of(part)
        candidates[node, row] = 0
        hits = given @ at_known(mode, indicator(part[mode], size)).mT
        parts.append(
            torch.stack([hits, given @ at_known(mode, candidates).mT, given @ unexplored.t()])
        )
    return torch.cat(parts, 1).view(3, -1, *shape).movedim(-1, 2 + mode).flatten(2).clamp_(min=0)


def _local_features(
    kernels: list[dict[str, Kernel]],
    sizes: list[int],
    known: Tensor,
    coefficients: Tensor,
    val: Tensor,
    mode: int,
) -> Tensor | None:
    """As :func:`_features`, from the tuples' neighbourhoods, unless that would cost more."""
    support = Support(known, coefficients)
    choices = [*product(*(k.values() for k in kernels))]
    hits = ProductSum([product_of(x, support, f) for f, x in enumerate(choices)], sizes, known)
    if max(sizes) < thresholds.FEWEST_NODES_TO_SELECT_LOCALLY or not may_be_local(coefficients):
        return None
    work = hits.cost(mode, 1, thresholds.TOLERANCE).work
    if work >= hits.costs(mode).in_blocks:
        return None
    val = val[:, : max(thresholds.SELECTION_TUPLES[0], int(thresholds.LOCAL_SELECTION_WORK / work))]
    # A sum over many nodes moves into the coefficients, where it is exact.
    cold = unexplored_nodes(known, mode, sizes[mode])
    groups = torch.stack([torch.ones_like(cold), cold], 1)
    summed = {
        kernel: [Support(known, coefficients * x[known[mode]]) for x in kernel.apply(groups).t()]
        for kernel in kernels[mode].values()
    }
    sums = [
        product_of([*each[:mode], None, *each[mode + 1 :]], summed[each[mode]][k], feature)
        for feature, (k, each) in enumerate(product((0, 1), choices))
    ]

    def at(terms: ProductSum, index: Tensor) -> Tensor:
        return torch.stack([*terms.cells(Queries(index, tolerance=thresholds.TOLERANCE), mode)])

    total, unexplored = at(ProductSum(sums, sizes, known), val).chunk(2)
    # A query's known answers are no candidates.
    row, node = Answers(known, mode).of(val)
    taken = val[:, row]
    taken[mode] = node
    found = at(hits, torch.cat([val, taken], 1))
    hit = found[:, : val.size(1)]
    total = total.index_add(1, row, found[:, val.size(1) :], alpha=-1)
    return torch.stack([hit, total.maximum(hit), unexplored]).mT.clamp(min=0)


def choose_terms(
    sources: list[Source], coefficients: Tensor, task: Task, sample: list[Tensor]
) -> tuple[list[Summand], Tensor]:
    """The terms under which the sampled tuples are likeliest, and each tuple's log-likelihood."""
    names = _candidates(sources)
    known = task.train
    hits = []
    totals = []
    importance = []
    for mode, val in zip(task.modes, sample, strict=True):
        count = _dense_count(task)
        found = None
        if 4 * count < val.size(1):
            found = _local_features(names, task.sizes, known, coefficients, val, mode)
        if found is None:
            found = _features(names, task.sizes, known, coefficients, val[:, :count], mode)
        hit, total, cold = found
        val = val[:, : len(hit)]
        gates = [unexplored_nodes(known, j, task.sizes[j])[val[j], None] for j in task.modes]
        hits.append(torch.cat([hit, *(hit * gate for gate in gates)], 1))
        gated = (cold if j == mode else total * g for j, g in zip(task.modes, gates, strict=True))
        totals.append(torch.cat([total, *gated], 1))
        # Each query counts once, as in the metrics.
        query = queries_of(val, mode).inverse
        importance.append(1 / torch.bincount(query)[query])

    terms = [(kernels, gate) for gate in (None, *task.modes) for kernels in product(*names)]
    prior = coefficients.new_zeros(len(terms))
    prior[0] = 1 - _FLOOR_SHARE
    # The flattest product gives every answer some likelihood.
    floor = tuple("all" if "all" in kernels else next(iter(kernels)) for kernels in names)
    prior[terms.index((floor, None))] += _FLOOR_SHARE
    weights, likelihood = mixture_weights(
        torch.cat(hits), torch.cat(totals), torch.cat(importance), prior
    )
    weights = weights / (weights[0] if weights[0] > 0 else weights.max())
    chosen = [
        Summand(list(kernels), gate, weight)
        for (kernels, gate), weight in zip(terms, weights.tolist(), strict=True)
        if weight > 0
    ]
    return chosen or [first_term(sources)], likelihood
