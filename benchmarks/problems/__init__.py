"""The benchmark problems: each one's protocol, metrics and peers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from benchmarks.problems import across, protocols, sources, streams, tables
from benchmarks.problems.case import Case, Cases


@dataclass(frozen=True)
class Problem:
    title: str
    protocol: Callable[[int], Cases]
    #: The metrics to show, by the keys that the protocol's measure gives them.
    metrics: dict[str, str]
    peers: tuple[str, ...]
    splits: int = 3
    #: The metric by which peers choose their settings, if it is not the first.
    chosen_by: str | None = None
    #: Whether a fit costs so much that peers try fewer settings.
    large: bool = False

    @property
    def metric(self) -> str:
        return next(iter(self.metrics))

    def case(self, seed: int = 0, development: bool = False) -> Case:
        case, inner = self.protocol(seed)
        shared = {"seed": seed, "metric": self.chosen_by or self.metric}
        inner = replace(inner, **shared)
        return inner if development else replace(case, **shared, development=inner)


_AUC, _AREAS = {"auc": "AUC"}, {"aupr": "AUPR", "auc": "AUC"}
_FILTERED = {"mrr": "MRR", "hits@10": "Hits@10"}
_NEXT_ITEM = {"recall": "Hits@10", "ndcg": "NDCG@10"}
_EVENT_RULES = ("Latest partners", "Recent popularity")
PAPERS_BASELINES = ("LTKM", "NearestNeighbor", "RankSVM", "TF", "GRTF")
_PAPERS_PEERS = ("LightGCN", "GraphSAGE", "ComplEx", "TuckER", "ALS", "Popularity")


def _top(k: int) -> dict[str, str]:
    return {"recall": f"Recall@{k}", "ndcg": f"NDCG@{k}"}


def _recommendation(title: str, read: Callable, k: int) -> Problem:
    protocol = partial(protocols.recommendation, read, k)
    return Problem(title, protocol, _top(k), ("ALS", "Popularity"), 1)


def _papers(title: str, read: Callable, *specialists: str, **more: object) -> Problem:
    metrics = {"map": "MAP", "auc": "AUC", "hits@5": "Hits@5"}
    peers = (*specialists, *_PAPERS_PEERS, *PAPERS_BASELINES, "TOP.paper()")
    protocol = partial(protocols.thirds, read)
    return Problem(title, protocol, metrics, peers, chosen_by="map+auc", **more)


def _new_nodes(title: str, read: Callable, metric: str, nodes: str, *peers: str) -> Problem:
    kinds = zip(("rows", "columns", "both"), (*nodes.split(), "pairs"), strict=True)
    metrics = {f"{metric} {where}": f"{metric.upper()}, new {kind}" for where, kind in kinds}
    peers = ("TOP() + add_nodes", *peers)
    return Problem(title, partial(protocols.new_nodes, read), metrics, peers, chosen_by=metric)


def _knowledge_graph(title: str, archive: str) -> Problem:
    protocol = partial(protocols.knowledge_graph, archive)
    return Problem(title, protocol, _FILTERED, ("ComplEx-N3",), 1)


#: The problems of each job.
JOBS = {
    "links": {
        "cora": Problem(
            "Cora", protocols.cora, _AUC | {"hits@100": "Hits@100"}, ("TOPPredictor + GCN", "GAE")
        ),
        "cora-hard": Problem("Cora, hard negatives", protocols.cora_hard, _FILTERED, ("GAE",), 4),
        **{
            name.lower(): Problem(name, partial(protocols.network, name), _AUC, ("GAE",))
            for name in ("USAir", "Celegans", "Power", "Router")
        },
        "ddi": Problem("ogbl-ddi", protocols.ddi, {"hits@20": "Hits@20"}, ("Popularity",), 1),
    },
    "recommendation": {
        "ml1m": _recommendation("MovieLens-1M", sources.ml1m, 20),
        "lastfm": _recommendation("Last.fm", sources.lastfm, 10),
        "gowalla": _recommendation("Gowalla", sources.gowalla, 20),
        "tags": Problem("Last.fm tags", protocols.tags, _top(5), ("ALS", "Popularity"), 1),
    },
    "drugs": {
        "enzyme": _papers("Enzyme", partial(sources.yamanishi, "e"), "NRLMF", splits=5),
        "nr": _papers("Nuclear receptors", partial(sources.yamanishi, "nr"), "NRLMF", splits=5),
        "fdataset": Problem("Fdataset", protocols.fdataset, _AREAS, ("Kronecker ridge", "NRLMF")),
        "decagon": Problem("Decagon", protocols.decagon, _AUC, ("Popularity",), 1),
    },
    "values": {
        "davis": Problem(
            "Davis",
            protocols.davis,
            {"concordance": "Concordance", "mse": "MSE"},
            ("Kronecker ridge",),
            1,
        ),
        "oneil": Problem("O'Neil", protocols.oneil, _AREAS, ("Kronecker ridge",)),
        "ratings": Problem(
            "MovieLens-100k ratings", protocols.ratings, {"rmse": "RMSE"}, ("Biased MF",), 1
        ),
    },
    "new_nodes": {
        "enzyme-new": _new_nodes(
            "Enzyme, new nodes",
            sources.enzyme_table,
            "aupr",
            "drugs proteins",
            "NRLMF",
            "Kronecker ridge",
        ),
        "davis-new": _new_nodes(
            "Davis, new nodes",
            lambda: sources.davis()[:2],
            "mse",
            "drugs kinases",
            "Kronecker ridge",
        ),
    },
    "time": {
        "beauty": Problem(
            "Beauty, learning from all",
            partial(streams.beauty, True),
            _NEXT_ITEM,
            ("Recent popularity",),
            1,
        ),
        "beauty-input": Problem(
            "Beauty", partial(streams.beauty, False), _NEXT_ITEM, ("SASRec",), 1, "ndcg"
        ),
        "ml100k": Problem(
            "MovieLens-100k by time", streams.ml100k, _top(20), ("Recent popularity",), 1
        ),
        "uci": Problem(
            "UCI",
            streams.uci,
            {"mrr": "MRR", "ap in batches": "AP in batches", "ap": "AP"},
            ("TGN", *_EVENT_RULES),
            1,
            "mrr in batches",
        ),
        "icews14": Problem("ICEWS14", streams.icews14, {"mrr": "MRR"}, _EVENT_RULES, 1),
    },
    "typed": {
        "umls": _knowledge_graph("UMLS", "umls/umls.tar.gz"),
        "wn18rr": _knowledge_graph("WN18RR", "wn18rr/WN18RR.tar.gz"),
        "fb15k237": _knowledge_graph("FB15k-237", "fb15k237/FB15k-237.tar.gz"),
        **{
            f"planted{steps}": Problem(
                f"Planted, {steps} edge types",
                partial(protocols.planted_path, steps),
                _AUC,
                ("The planted path",),
                1,
            )
            for steps in (2, 3)
        },
    },
    "across": {
        "dbp15k": Problem(
            "DBP15K",
            across.dbp15k,
            {"hits@1": "Hits@1", "hits@1 of all": "Among all nodes"},
            ("Matched neighbours",),
            1,
        ),
        "citeulike": Problem("CiteULike", across.citeulike, _top(20), ("TF-IDF profile",), 1),
        "planted-features": Problem(
            "Planted features", across.planted_features, _AUC, ("The planted features",)
        ),
        **{
            f"grail-{key}": Problem(
                name, partial(across.grail, name), _FILTERED, ("TOP() fitted there",), 1
            )
            for key, name in {"fb237": "fb237_v1", "wn18rr": "WN18RR_v1"}.items()
        },
    },
    "tables": {
        "groceries": Problem(
            "Groceries",
            tables.groceries,
            {"precision": "Precision@10"},
            ("Boosted trees", "Earlier purchases"),
            1,
        ),
        "taobao": Problem("Taobao", tables.taobao, _NEXT_ITEM, ("Own carts and views",), 1),
        "f1": Problem("Formula 1", tables.f1, _AUC, ("Boosted trees",), 1),
        "tmall": Problem(
            "Tmall",
            tables.tmall,
            {"hits": "Hits@20", "mrr": "MRR@20"},
            ("The session's own items",),
            1,
        ),
    },
    "three_graphs": {"networks": _papers("DBLP networks", sources.dblp, splits=1, large=True)},
}
PROBLEMS = {key: problem for problems in JOBS.values() for key, problem in problems.items()}

__all__ = ["JOBS", "PAPERS_BASELINES", "PROBLEMS", "Case", "Problem"]
