"""Published figures, the leading one of each problem first."""

from typing import NamedTuple


class Published(NamedTuple):
    source: str
    figures: dict[str, float]
    same_split: bool = True


def _seal(auc: float) -> list[Published]:
    return [Published("SEAL", {"auc": auc}, same_split=False)]


def _ranking(source: str, recall: float, ndcg: float) -> Published:
    return Published(source, {"recall": recall, "ndcg": ndcg})


PUBLISHED = {
    "usair": _seal(0.966),
    "celegans": _seal(0.903),
    "power": _seal(0.876),
    "router": _seal(0.964),
    "cora": [
        Published("WalkPool", {"auc": 0.959}, same_split=False),
        Published("NBFNet", {"auc": 0.956}, same_split=False),
    ],
    "ml1m": [_ranking("UltraGCN", 0.279, 0.264), _ranking("LightGCN", 0.258, 0.243)],
    "lastfm": [_ranking("SocialLGN", 0.203, 0.257)],
    "gowalla": [_ranking("ChebyCF", 0.194, 0.162), _ranking("LightGCN", 0.183, 0.155)],
    "fdataset": [Published("AdaDR", {"auc": 0.952, "aupr": 0.588}, same_split=False)],
    "davis": [
        Published("3DProtDTA", {"concordance": 0.917, "mse": 0.184}),
        Published("DeepDTA", {"concordance": 0.878, "mse": 0.261}),
    ],
    "ratings": [Published("GLocal-K", {"rmse": 0.889})],
    "beauty-input": [Published("WEARec", {"recall": 0.104})],
    "uci": [
        Published("TPNet", {"ap in batches": 0.974}),
        Published("DyGFormer", {"ap in batches": 0.958}),
    ],
    "icews14": [Published("TiRGN", {"mrr": 0.440}), Published("TLogic", {"mrr": 0.425})],
    "dbp15k": [
        Published("Dual-AMN with DATTI", {"hits@1": 0.835}, same_split=False),
        Published("Dual-AMN", {"hits@1": 0.731}, same_split=False),
    ],
    "grail-fb237": [Published("TRIX", {"mrr": 0.515}), Published("NBFNet", {"mrr": 0.422})],
    "grail-wn18rr": [Published("NBFNet", {"mrr": 0.741})],
    "taobao": [_ranking("CascadingRank", 0.332, 0.163)],
    "tmall": [Published("RESTC", {"hits": 0.425, "mrr": 0.185})],
    "umls": [Published("ConvE", {"mrr": 0.94})],
    "wn18rr": [Published("AdaProp", {"mrr": 0.562}), Published("NBFNet", {"mrr": 0.551})],
    "fb15k237": [Published("AdaProp", {"mrr": 0.417}), Published("NBFNet", {"mrr": 0.415})],
}


def leading(problem: str, metric: str) -> Published | None:
    return next((entry for entry in PUBLISHED.get(problem, ()) if metric in entry.figures), None)
