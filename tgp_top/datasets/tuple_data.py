"""The item of a data set."""

from typing import Self

import torch
from torch import Tensor
from torch_geometric.data import HeteroData


class TupleData(HeteroData):
    """A ``HeteroData`` whose ``subgraph`` also renumbers what PyG does not know to be about nodes:
    ``tuples``, ``ids``, ``titles`` and the columns of a ``similarity``."""

    def subgraph(self, subset_dict: dict[str, Tensor]) -> Self:
        data = super().subgraph(subset_dict)
        modes = list(self.ids if "ids" in self else self.node_types)
        for name, subset in subset_dict.items():
            size = self[name].num_nodes
            kept = torch.arange(size, device=subset.device)[subset]
            if "similarity" in self[name]:
                data[name].similarity = self[name].similarity[kept][:, kept]
            if "ids" in self and name in self.ids:
                data.ids = {**data.ids, name: [self.ids[name][i] for i in kept.tolist()]}
            if "titles" in self and name == "paper":
                data.titles = [self.titles[i] for i in kept.tolist()]
            if "tuples" in self and name in modes[: len(self.tuples)]:
                number = kept.new_full((size,), -1)
                tuples = data.tuples.clone()
                number[kept] = torch.arange(len(kept), device=kept.device)
                tuples[modes.index(name)] = number.to(tuples.device)[tuples[modes.index(name)]]
                data.tuples = tuples[:, (tuples >= 0).all(0)]
        return data


# As PyG does for its own classes, so that a saved item loads weights-only.
torch.serialization.add_safe_globals([TupleData])
