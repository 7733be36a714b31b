"""Generated problems for every kind of evidence, and every call that their models take."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData

from benchmarks.problems.across import noisy_copies
from benchmarks.problems.planted import TARGET, planted
from tgp_top import TOP, SpectralGraphProduct, TOPLayer, split_tuples
from tgp_top.datasets import Synthetic
from tgp_top.nn import TOPPredictor
from tgp_top.terms.extra.given import Dot, Function, Trained


@dataclass
class Job:
    """Its input is on the host, whichever device fits it. The last mode is ranked."""

    graphs: Any
    tuples: Tensor
    make: Callable[..., TOP] = TOP
    columns: dict[str, Tensor] = field(default_factory=dict)
    keywords: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.mode = len(self.tuples) - 1
        self.cut = 4 * self.tuples.size(1) // 5
        self.train = self.tuples[:, : self.cut]
        self.test = self.tuples[:, self.cut :]

    @property
    def usual(self) -> dict[str, Any]:
        """What every query must give."""
        return {"context": 0.5} if "context" in self.columns else {}

    def part(self, rows: slice) -> dict[str, Tensor]:
        return {role: column[rows] for role, column in self.columns.items()}

    def fit(self, device: str) -> Any:
        given = self.part(slice(self.cut)) | self.keywords
        return self.make(device=device).fit(self.graphs, self.train, **given)


def _synthetic(*sizes: int) -> HeteroData:
    data = Synthetic(sizes, 8 * sizes[0])[0]
    del data.ids
    return data


def _pairs(nodes: int, make: Callable[..., TOP] = TOP, **keywords: Any) -> Job:
    data = _synthetic(nodes, nodes)
    return Job(data, data.tuples, make, keywords=keywords)


def _set(**settings: Any) -> Callable[[int], Job]:
    return partial(_pairs, make=partial(TOP, **settings))


def _no_graphs(nodes: int) -> Job:
    return Job([nodes, nodes], _synthetic(nodes, nodes).tuples, keywords={"mode": 1})


def _outcomes(role: str, nodes: int, **settings: Any) -> Job:
    data = _synthetic(nodes, nodes)
    other = torch.stack([data.tuples[0], data.tuples[1].roll(1)])
    index = torch.cat([data.tuples, other], 1).unique(dim=1)
    index = index[:, torch.randperm(index.size(1))]
    true = torch.isin(*(x[0] * nodes + x[1] for x in (index, data.tuples)))
    return Job(data, index, partial(TOP, **settings), {role: true.float()})


def near(nodes: int, count: int, least: int = 1, most: int = 20) -> Tensor:
    """Pairs that lie so far apart on a ring."""
    first = torch.randint(nodes, (count,))
    return torch.stack([first, (first + torch.randint(least, most, (count,))) % nodes])


def _places(nodes: int) -> Data:
    angles = torch.arange(nodes)[:, None] * torch.arange(1, 9) * (2 * torch.pi / nodes)
    return Data(x=torch.cat([angles.sin(), angles.cos()], 1) + torch.randn(nodes, 16))


def _one_type(nodes: int) -> Job:
    links = near(nodes, 4 * nodes).sort(0).values.unique(dim=1)
    links = links[:, torch.randperm(links.size(1))]
    return Job([_places(nodes)] * 2, links, partial(TOP, symmetric=(0, 1)))


def _features(nodes: int) -> Job:
    return Job([_places(nodes), _places(nodes)], near(nodes, 3 * nodes))


def _words(nodes: int) -> Job:
    words = near(nodes, 20 * nodes)
    words[1] %= 50
    x = torch.sparse_coo_tensor(words, torch.ones(20 * nodes), (nodes, 50))
    return Job([nodes, Data(x=x)], near(nodes, 2 * nodes))


def _matching(nodes: int) -> Job:
    case = noisy_copies(nodes)[0]
    return Job(case.graphs, torch.cat([case.train, case.measure.test], 1)[:, : nodes // 2])


def _three_graphs(nodes: int) -> Job:
    data = _synthetic(nodes, nodes // 4, 20)
    return Job(data, data.tuples)


def _dense_table(nodes: int) -> Job:
    left, right, kinds = (torch.randn(size, 4) for size in (nodes, nodes, 40))
    table = torch.einsum("ar,br,cr->acb", left, left, kinds) + right[:, 0]
    index = (table > 2).nonzero().t()
    types = {"node_types": ["node", "kind", "node"]}
    index = index[:, torch.randperm(index.size(1))]
    return Job({"node": nodes, "kind": 40}, index, keywords=types)


def _triples(nodes: int) -> Job:
    heads = torch.randint(nodes, (4 * nodes,))
    relations = torch.randint(6, (4 * nodes,))
    index = torch.stack([heads, relations, (heads + relations + 1) % nodes])
    types = {"node_types": ["entity", "relation", "entity"]}
    return Job({"entity": nodes, "relation": 6}, index, keywords=types)


def _related(nodes: int) -> Job:
    data = planted(2, nodes).data
    return Job(data, data[TARGET].edge_index, keywords={"edge_type": TARGET})


def _timed(build: Callable[[int], Job], nodes: int) -> Job:
    job = build(nodes)
    job.columns["times"] = torch.arange(job.tuples.size(1)) // 10
    return job


def _horizon(nodes: int) -> Job:
    job = _timed(_no_graphs, nodes)
    views = pd.DataFrame(near(nodes, 8 * nodes).t().numpy(), columns=["0", "1"])
    job.keywords = {"horizon": nodes // 10, "related": views.assign(time=views.index // 10)}
    return job


def _in_context(nodes: int) -> Job:
    job = _outcomes("labels", nodes)
    job.columns["context"] = job.columns["labels"] + torch.randn(job.tuples.size(1))
    return job


def _own_evidence(nodes: int) -> Job:
    def gap(index: Tensor, times: Any) -> Tensor:
        return (index[0] - index[1]).abs().float()

    vectors = _places(nodes).x
    extra = {"gap": Function(gap), "dot": Dot(vectors, vectors), "own": Trained(lambda _: gap)}
    return Job([nodes, nodes], near(nodes, 3 * nodes), keywords={"extra": extra})


@dataclass
class Loop:
    """A module in a training loop."""

    build: Callable[[HeteroData, Tensor], torch.nn.Module]
    nodes: int
    mode = 1

    def __post_init__(self) -> None:
        self.data = _synthetic(self.nodes, self.nodes)
        self.train, self.test = split_tuples(self.data.tuples, ratios=(4, 1))

    def fit(self, device: str) -> torch.nn.Module:
        train = self.train.to(device)
        module = self.build(self.data.clone().to(device), train)
        optimizer = torch.optim.Adam(module.parameters(), 0.02)
        for _ in range(50):
            false = torch.randint(self.nodes, train.shape).to(device)
            optimizer.zero_grad()
            torch.nn.functional.softplus(module(false) - module(train)).mean().backward()
            optimizer.step()
        return module.eval()


def _layer(core: str) -> Callable[[int], Loop]:
    return partial(Loop, lambda data, _: TOPLayer(SpectralGraphProduct(64)(data), core=core))


#: How each is made, and the nodes of its largest graph.
CASES: dict[str, tuple[Callable[[int], Any], int]] = {
    "two graphs": (_pairs, 2000),
    "two large graphs": (partial(_pairs, mode=1), 30_000),
    "no graphs, network": (_no_graphs, 10_000),
    "one type, features": (_one_type, 2000),
    "features, new nodes": (_features, 1000),
    "words": (_words, 1000),
    "matching": (_matching, 5000),
    "three graphs": (_three_graphs, 1000),
    "dense table": (_dense_table, 100),
    "triples": (_triples, 5000),
    "other edge types": (_related, 500),
    "times": (partial(_timed, _pairs), 1000),
    "timed triples": (partial(_timed, _triples), 1000),
    "labels": (partial(_outcomes, "labels"), 1000),
    "values": (partial(_outcomes, "values", regressor="factors"), 1000),
    "horizon, views": (_horizon, 1000),
    "context": (_in_context, 500),
    "own evidence": (_own_evidence, 1000),
    "spectral route": (_set(route="spectral"), 800),
    "filter route": (_set(route="filter"), 10_000),
    "filter route, ridge": (_set(route="filter", loss="ridge"), 500),
    "TOP.paper": (partial(_pairs, make=partial(TOP.paper, 32)), 2000),
    "TOPPredictor": (partial(Loop, lambda data, train: TOPPredictor(data, tuples=train)), 1000),
    **{f"TOPLayer, {core}": (_layer(core), 10_000) for core in ("dense", "cp", "tt")},
}


def _numbers(frame: Any) -> Tensor:
    return torch.tensor(frame.to_numpy(float))


def calls_of(job: Job, model: TOP) -> dict[str, Callable[[TOP], Tensor]]:
    """Those that the model takes, each with the numbers that it gives."""
    asked = job.test[:, :50]
    later = job.part(slice(job.cut, job.cut + 50))
    is_timed = "times" in later
    how = job.usual
    edges = [[model.sizes[0]] * 2, [0, 1]]
    calls: dict[str, Callable[[TOP], Tensor]] = {
        "score": lambda m: m.score(asked, **how),
        "score_all": lambda m: m.score_all(asked[:, :5], 0, **how),
        "recommend": lambda m: m.recommend(asked, job.mode, **how)[0],
        "predict": lambda m: _numbers(m.predict({m.node_types[0]: [0, 1]}, 3, **how)["score"]),
        "explain": lambda m: torch.tensor(sorted(m.explain(asked[:, 0], **how).terms.values())),
        "similar": lambda m: _numbers(m.similar(0, [0, 1], 3)["score"]),
        "update": lambda m: m.update(asked, **later).score(job.test[:, -50:], **how),
        "remove": lambda m: m.update(remove=job.train[:, :5]).score(asked, **how),
    }
    if model.sizes[0] <= 2000 and not how:
        calls["top_tuples"] = lambda m: m.top_tuples(5)[0]
    if model.settings.get("head", "none") != "none":
        calls["features"] = lambda m: _numbers(m.features(asked, **how))
        calls["TOPPredictor"] = lambda m: TOPPredictor(m).eval()(asked, *is_timed * [10**6], **how)
    again = {name: job.keywords.get(name) for name in ("extra", "related")}
    again |= job.part(slice(job.cut))
    calls["on"] = lambda m: m.on(job.graphs, job.train, **again).score(asked, **how)
    if model.settings.get("matching"):
        calls["match"] = lambda m: _numbers(m.match()["score"][:50])
    if "tuples" in job.graphs and not how:
        calls["update(graphs)"] = lambda m: m.update(graphs=job.graphs).score(asked)
        calls["add_nodes"] = lambda m: m.add_nodes(None, 0, edges=edges, weights=[1.0, 0.5]).score(
            torch.tensor([edges[0], *asked[1:, :2].tolist()])
        )
    if is_timed:
        calls["past scores"] = lambda m: m.score(asked, times=job.cut // 20)
    elif model.sizes[0] <= 1000:
        calls["held_out_scores"] = lambda m: m.held_out_scores()
    return calls
