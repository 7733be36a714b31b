"""The methods, by the names under which their results are kept. Each fits a model to a case."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch_geometric.nn import GCN
from torch_geometric.utils import to_undirected

from benchmarks.peers import gnn, kge, rules
from benchmarks.peers.als import als
from benchmarks.peers.biased_mf import biased_mf
from benchmarks.peers.gae import gae
from benchmarks.peers.nrlmf import nrlmf
from benchmarks.peers.ridge import kronecker_ridge
from benchmarks.peers.sasrec import sasrec
from benchmarks.peers.tgn import tgn
from benchmarks.peers.trees import boosted_trees
from benchmarks.peers.triples import complex_n3
from benchmarks.peers.tuning import Fitted, tuned
from benchmarks.problems import PAPERS_BASELINES, Case
from tgp_top import TOP, baselines
from tgp_top.nn import TOPPredictor

DEFAULT, PAPER = "TOP()", "TOP.paper()"
#: The other two efforts, which run on the problems that ask for them.
EFFORTS = {f'TOP(effort="{effort}")': effort for effort in ("low", "high")}
# LTKM is the paper's model with the tensor kappa, so that is not fitted twice.
KAPPAS = {
    "tensor": "LTKM",
    "cartesian": "TOP.paper(kappa=cartesian)",
    "exponential": PAPER,
    "flat": "TOP.paper(kappa=flat)",
}
# The last keeps the whole spectrum of both Enzyme graphs.
RANKS = {rank: f"TOP.paper(rank={rank})" for rank in (10, 20, 40, 80, 160, 320, 664)}


def _fit(build: Callable[..., Any], case: Case, **options: Any) -> Any:
    """For any estimator of this package."""
    model = build(symmetric=case.symmetric, seed=case.seed, **options)
    if case.edge_type:
        return model.fit(case.graphs, edge_type=case.edge_type)
    columns = {
        k: x for k, x in {"values": case.values, "times": case.times}.items() if x is not None
    }
    given = case.graphs, case.train, case.val, case.mode
    return model.fit(
        *given,
        node_types=case.node_types,
        relations=case.relations,
        **case.question,
        **columns,
    )


top = partial(_fit, TOP)


def _added_later(case: Case) -> TOP:
    """Fitted without the new nodes, which are the last ones."""
    old = dict(zip(case.graphs, case.measure.old, strict=True))
    graphs = {name: case.graphs[name][:count, :count] for name, count in old.items()}
    model = TOP(seed=case.seed).fit(graphs, case.train, values=case.values)
    for name, count in old.items():
        model = model.add_nodes(case.graphs[name][count:, :count], name)
    return model


@dataclass
class FitsAgain:
    """Carries nothing to another graph, but makes a new fit to it."""

    case: Case
    settings: dict[str, Any] = field(default_factory=dict)

    def on(self, graphs: Any, known: torch.Tensor) -> TOP:
        return top(replace(self.case, graphs=graphs, train=known))


def _with_gcn(case: Case) -> Iterator[Fitted]:
    """The loop of ``examples/link_prediction_top.py``, in which the two logits add up."""
    x, links = torch.nn.functional.normalize(case.graphs["node"].x, p=1), case.train
    encoder, edges = GCN(x.size(1), 128, num_layers=2, out_channels=64), to_undirected(links)
    predictor = TOPPredictor(
        case.graphs, tuples=links, node_types=case.node_types, symmetric=(0, 1), seed=case.seed
    )
    optimizer = torch.optim.Adam([*encoder.parameters(), *predictor.parameters()], 0.01)

    def logits(seen: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
        z = encoder(x, seen)
        return (z[index[0]] * z[index[1]]).sum(1) + predictor(index)

    while True:
        predictor.train()
        for _ in range(10):
            hidden = torch.rand(links.size(1)) < 0.2
            true, seen = links[:, hidden], to_undirected(links[:, ~hidden])
            own, false = logits(seen, torch.cat([true, torch.randint_like(true, len(x))], 1)).chunk(
                2
            )
            optimizer.zero_grad()
            torch.nn.functional.softplus(torch.cat([-own, false])).mean().backward()
            optimizer.step()
        predictor.eval()
        yield Fitted(torch.no_grad()(partial(logits, edges)))


#: These take ``seconds``, and train for that long.
TIMED = {"ComplEx-N3": complex_n3, "SASRec": sasrec, "TGN": tgn}
#: These also run on a large problem, where they take ``tries``.
SCALING = {
    "LightGCN": gnn.light_gcn,
    "GraphSAGE": gnn.graph_sage,
    "ComplEx": kge.complex_embedding,
    "TuckER": kge.tucker,
    "ALS": als,
}
METHODS: dict[str, Callable[..., Any]] = {
    DEFAULT: top,
    **{name: partial(top, effort=effort) for name, effort in EFFORTS.items()},
    "TOP() + add_nodes": _added_later,
    "TOPPredictor + GCN": lambda case: tuned(_with_gcn, case, {}, {}),
    **{name: partial(_fit, TOP.paper, kappa=kappa) for kappa, name in KAPPAS.items()},
    **{name: partial(_fit, TOP.paper, rank=rank) for rank, name in RANKS.items()},
    **{name: partial(_fit, getattr(baselines, name)) for name in (*PAPERS_BASELINES, "Popularity")},
    **TIMED,
    **SCALING,
    "GAE": gae,
    "NRLMF": nrlmf,
    "Kronecker ridge": kronecker_ridge,
    "Biased MF": biased_mf,
    "Recent popularity": rules.recent_popularity,
    "Latest partners": rules.latest_partners,
    "Boosted trees": boosted_trees,
    "Own carts and views": rules.OwnBehaviours,
    "Earlier purchases": rules.earlier_purchases,
    "The session's own items": rules.OwnItems,
    "The planted path": rules.planted_path,
    "The planted features": rules.planted_features,
    "Matched neighbours": rules.matched_neighbors,
    "TF-IDF profile": rules.word_profiles,
    "TOP() fitted there": FitsAgain,
}
