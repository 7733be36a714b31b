"""From a HeteroData, and from a file of triples, to predictions with the paths behind them."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import HeteroData

from tgp_top import TOP, evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--triples", help="a table of head, relation and tail; made up by default")
parser.add_argument("--quick", action="store_true", help="a smaller graph")
args = parser.parse_args()
size, rng = 100 if args.quick else 1000, np.random.default_rng(0)
ids = {name: [f"{name}{n}" for n in range(size)] for name in ("drug", "protein", "disease")}


def show(model: TOP, query: dict[str, str]) -> None:
    for _, row in model.predict(query, top=3).drop(columns="score").iterrows():
        print(*row, "\n  " + "\n  ".join(model.explain(row).reasons[:2]))


# A drug treats half of the diseases that its proteins cause.
targets, causes = (
    pd.DataFrame(rng.integers(size, size=(3 * size, 2)), columns=ends)
    for ends in (["drug", "protein"], ["protein", "disease"])
)
treats = targets.merge(causes)[["drug", "disease"]].drop_duplicates()
treats, held = treats.sample(frac=0.5, random_state=0), size // 2
tables = {"targets": targets, "causes": causes, "treats": treats[held:]}

data = HeteroData({name: {"num_nodes": size} for name in ids})
for name, table in tables.items():
    data[table.columns[0], name, table.columns[1]].edge_index = torch.tensor(table.to_numpy().T)
model = TOP().fit(data, edge_type="treats", ids=ids)
test = torch.tensor(treats[:held].to_numpy().T)
print(f"AUC {evaluate(model, test, 'disease', model.known)['auc']:.3f}")
show(model, {"drug": ids["drug"][test[0, 0]]})

# The same facts as a knowledge graph, in which every relation is predicted.
with tempfile.TemporaryDirectory() as folder:
    (path := Path(folder) / "triples.tsv").write_text(
        "head\trelation\ttail\n"
        + "".join(
            f"{ids[table.columns[0]][head]}\t{name}\t{ids[table.columns[1]][tail]}\n"
            for name, table in tables.items()
            for head, tail in table.to_numpy()
        )
    )
    types = ["entity", "relation", "entity"]
    model = TOP().fit(dict.fromkeys(types), args.triples or path, node_types=types)
head, relation, _ = model.known[:, 0].tolist()
show(model, {"entity_1": model.ids["entity"][head], "relation": model.ids["relation"][relation]})
