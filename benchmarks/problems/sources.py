"""Reads each data set from the folder that ``TGP_TOP_DATA`` names."""

import json
import os
import shutil
import tarfile
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData
from torch_geometric.datasets import Planetoid
from torch_geometric.utils import to_undirected

from tgp_top.datasets import DBLP, Yamanishi

ROOT = Path(__file__).resolve().parents[2]
Graphs = dict[str, Any]
_GOWALLA_USERS = 29_858


def data_path(name: str) -> Path:
    folder = os.environ.get("TGP_TOP_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise FileNotFoundError(f"TGP_TOP_DATA must name a folder that holds {name}")
    return Path(folder) / name


def _index(rows: Any) -> Tensor:
    return torch.from_numpy(np.array(rows, dtype=np.int64, order="C"))


def _floats(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float32, order="C"))


def _friends(pairs: Tensor, count: int) -> Data:
    return Data(edge_index=to_undirected(pairs, num_nodes=count), num_nodes=count)


def _baskets(name: str) -> Tensor:
    lines = (list(map(int, line.split())) for line in data_path(name).read_text().splitlines())
    return _index(np.transpose([(line[0], item) for line in lines for item in line[1:]]))


@cache
def yamanishi(name: str) -> HeteroData:
    return Yamanishi(ROOT / "data", name)[0]


@cache
def dblp() -> HeteroData:
    return DBLP(ROOT / "data", "networks")[0]


def enzyme_table() -> tuple[Graphs, Tensor]:
    """The similarities, and the 0/1 table with compounds in rows."""
    data = yamanishi("e")
    graphs = {name: store.similarity for name, store in data.node_items()}
    table = torch.zeros([*map(len, graphs.values())], dtype=torch.long)
    return graphs, table.index_put_(tuple(data.tuples), torch.tensor(1))


def decagon() -> tuple[Graphs, Tensor]:
    """Each (drug, drug, side effect) once, with the lower drug first."""
    stored = np.load(data_path("decagon/side_effects.npz"))
    pair, effect = np.unpackbits(stored["effects"], axis=1).nonzero()
    tuples = _index([*np.sort(stored["pairs"]).T[:, pair], effect])
    return {"drug": int(tuples[1].max()) + 1, "effect": int(effect.max()) + 1}, tuples


def network(name: str) -> tuple[int, Tensor]:
    """The node count, and each edge once."""
    net = scipy.io.loadmat(data_path(f"seal/{name}.mat"))["net"]
    return net.shape[0], _index(scipy.sparse.triu(net, 1).nonzero())


def cora() -> Data:
    with tempfile.TemporaryDirectory() as scratch:
        raw = Path(scratch, "Cora", "raw")
        raw.mkdir(parents=True)
        # Planetoid would download any file that it missed.
        for part in ("x", "tx", "allx", "y", "ty", "ally", "graph", "test.index"):
            shutil.copyfile(data_path(f"cora/ind.cora.{part}"), raw / f"ind.cora.{part}")
        data = Planetoid(scratch, "Cora")[0]
    return Data(x=data.x, edge_index=data.edge_index)


def ddi() -> tuple[int, dict[str, Tensor]]:
    """The node count, and the pairs of train, valid, test, valid_neg and test_neg."""
    with np.load(data_path("ddi/ogbl_ddi.npz")) as arrays:
        parts = ("train", "valid", "test", "valid_neg", "test_neg")
        return 4267, {name: _index(arrays[name].T) for name in parts}


def ml1m() -> tuple[Graphs, Tensor, Tensor]:
    return {"user": 6022, "item": 3043}, _baskets("ml1m/train.txt"), _baskets("ml1m/test.txt")


def gowalla() -> tuple[Graphs, Tensor, Tensor]:
    links = scipy.sparse.load_npz(data_path("gowalla/s_adj_mat.npz"))[
        :_GOWALLA_USERS, _GOWALLA_USERS:
    ]
    graphs = {"user": links.shape[0], "item": links.shape[1]}
    return graphs, _index(links.nonzero()), _baskets("gowalla/test.txt")


def lastfm() -> tuple[Graphs, Tensor, Tensor]:
    train, test, trust = (
        _index(pd.read_csv(data_path(f"lastfm/{name}.txt")).to_numpy().T)
        for name in ("train_set", "test_set", "trust")
    )
    users, items = (torch.cat([train, test], 1).amax(1) + 1).tolist()
    return {"user": _friends(trust, max(users, int(trust.max()) + 1)), "item": items}, train, test


def tags() -> tuple[Graphs, Tensor]:
    table = pd.read_csv(data_path("lastfm/user_taggedartists.dat"), sep="\t")
    codes, (users, artists, labels) = zip(
        *(pd.factorize(table[name], sort=True) for name in ("userID", "artistID", "tagID")),
        strict=True,
    )
    friends = pd.read_csv(data_path("lastfm/user_friends.dat"), sep="\t")
    pairs = _index([users.get_indexer(friends[name]) for name in friends])
    graph = _friends(pairs[:, (pairs >= 0).all(0)], len(users))
    return {"user": graph, "artist": len(artists), "tag": len(labels)}, _index(codes)


def fdataset() -> tuple[Graphs, Tensor]:
    """The similarities, and the 0/1 table with drugs in rows."""
    file = scipy.io.loadmat(data_path("fdataset/Fdataset.mat"))
    return {name: _floats(file[name]) for name in ("drug", "disease")}, _index(file["didr"].T)


def ml100k(part: str) -> tuple[Tensor, Tensor]:
    """The (user, film) pairs and the stars of the split u1's ``"base"`` or ``"test"``."""
    rows = np.loadtxt(data_path(f"ml100k/movielens_100k_u1.{part}"), dtype=np.int64)
    return _index(rows[:, :2].T - 1), _floats(rows[:, 2])


def davis() -> tuple[Graphs, Tensor, list[list[int]], list[int]]:
    """The similarities, the table of pKd, the five training folds and the test fold."""
    drugs = np.loadtxt(data_path("davis/drug-drug_similarities_2D.txt"))
    proteins = np.loadtxt(data_path("davis/target-target_similarities_WS.txt"))
    roots = np.sqrt(proteins.diagonal())
    kd = np.loadtxt(
        data_path("davis/drug-target_interaction_affinities_Kd__Davis_et_al.2011v1.txt")
    )
    folds, test = (
        json.loads(data_path(f"davis/{part}_fold_setting1.txt").read_text())
        for part in ("train", "test")
    )
    graphs = {"drug": _floats(drugs), "protein": _floats(proteins / np.outer(roots, roots))}
    return graphs, _floats(9 - np.log10(kd)), folds, test


def oneil() -> tuple[Graphs, Tensor, Tensor]:
    """The graphs, each (drug, drug, cell line) once, and its mean synergy."""
    table = pd.read_csv(data_path("oneil/drug_synergy.csv"))
    genes = pd.read_csv(data_path("oneil/cell line_gene_expression.csv"), index_col=0)
    genes = genes.loc[:, genes.std() > 0]
    drugs, codes = np.unique(table[["drug_a", "drug_b"]].to_numpy(), return_inverse=True)
    keys = [codes.min(1), codes.max(1), genes.index.get_indexer(table["cell_line"])]
    means = table["synergy"].groupby(keys).mean()
    features = _floats((genes - genes.mean()) / genes.std(ddof=0))
    graphs = {"drug": len(drugs), "cell line": Data(x=features)}
    return graphs, _index(means.index.to_frame().to_numpy().T), _floats(means)


def triples(archive_name: str) -> tuple[Graphs, Tensor, Tensor, Tensor]:
    """The node counts, and the training, validation and test triples."""
    with tarfile.open(data_path(archive_name)) as archive:
        parts = [
            pd.read_csv(archive.extractfile(name), sep="\t", header=None, dtype=str).to_numpy(str)
            for part in ("train.txt", "valid.txt", "test.txt")
            for name in archive.getnames()
            if Path(name).name == part
        ]
    names = np.concatenate(parts)
    entities, relations = np.unique(names[:, [0, 2]]), np.unique(names[:, 1])
    train, valid, test = (
        _index(
            [ids.searchsorted(part[:, j]) for j, ids in enumerate((entities, relations, entities))]
        )
        for part in parts
    )
    return {"entity": len(entities), "relation": len(relations)}, train, valid, test
