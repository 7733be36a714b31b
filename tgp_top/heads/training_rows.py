"""What a head learns from: cells, with the features that they get when their fold is held out."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor


@dataclass
class Rows:
    """Rows of one query stand together, and queries are numbered in order."""

    features: Tensor  # [M, F]
    targets: Tensor
    weights: Tensor  # how many cells each row stands for
    query: Tensor

    def __len__(self) -> int:
        return len(self.query)

    @property
    def num_queries(self) -> int:
        return int(self.query[-1]) + 1 if len(self) else 0

    def of(self, queries: Tensor) -> "Rows":
        """The rows of the queries in a mask."""
        kept = queries[self.query]
        query = (queries.cumsum(0) - 1)[self.query[kept]]
        return Rows(self.features[kept], self.targets[kept], self.weights[kept], query)

    def split(self, part: Tensor, count: int) -> list["Rows"]:
        """The rows by their queries' parts."""
        row_part, order = part[self.query].sort(stable=True)
        return [
            Rows(
                self.features[at],
                self.targets[at],
                self.weights[at],
                self.query[at].unique_consecutive(return_inverse=True)[1],
            )
            for at in order.split(torch.bincount(row_part, minlength=count).tolist())
        ]

    def by_query(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.num_queries, *values.shape[1:]).index_add(
            0, self.query, values
        )

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        rows = Rows(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Rows)))
        first = 0
        for part, query in zip(parts, rows.query.split([len(p) for p in parts]), strict=True):
            query += first
            first += part.num_queries
        return rows
