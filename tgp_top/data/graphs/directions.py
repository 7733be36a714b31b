"""What the directions and the repeats of some links say about them, and about their split."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from tgp_top._times import as_times
from tgp_top._warn import warn
from tgp_top.data.graphs.related import count_common
from tgp_top.data.tuples.observations import check_column
from tgp_top.data.tuples.sets import TupleSet
from tgp_top.typing import Numbers

_FEWEST = 12
# A split of links that are all listed twice leaves most of its training part listed twice.
_DOUBLED = 0.5


def _with_levels(links: Tensor, columns: Mapping[str, Numbers | None]) -> Tensor:
    """With a further row that numbers any labels, values or times."""
    for name in ("labels", "values"):
        if (column := columns.get(name)) is not None:
            level = check_column(column, links.size(1), name).unique(return_inverse=True)[1]
            links = torch.cat([links, level.to(links.device)[None]])
    if (times := columns.get("times")) is not None:
        level = np.unique(as_times(times, links.size(1)), return_inverse=True)[1]
        links = torch.cat([links, torch.from_numpy(level).to(links.device)[None]])
    return links


def is_undirected(links: Tensor, columns: Mapping[str, Numbers | None]) -> bool:
    """Whether each link comes both ways round, with one label or value, and at one time."""
    links = _with_levels(links, columns)
    return count_common(links, torch.cat([links[:2].flip(0), links[2:]])) == links.size(1)


def is_listed_once(links: Tensor, columns: Mapping[str, Numbers | None], graph: Tensor) -> bool:
    """Whether some links of an undirected graph stand for both of their directions. PyG's splits
    list true pairs with the lower node first, and false ones either way round."""
    if columns.get("times") is not None or graph.size(1) == 0 or not is_undirected(graph, {}):
        return False
    true = links[:, links[0] != links[1]]
    if (labels := columns.get("labels")) is not None:
        true = links[:, (check_column(labels, links.size(1), "labels") == 1).to(links.device)]
        if count_common(true.sort(0).values, links.sort(0).values) > true.size(1):
            return False  # A true pair is false the other way round.
    return true.size(1) >= _FEWEST and bool((true[0] <= true[1]).all() | (true[0] >= true[1]).all())


def warn_if_doubled(links: Tensor, within: bool) -> None:
    """``within`` says that both ends are of one node type."""
    if links.size(1) < _FEWEST:
        return
    distinct = TupleSet(links)
    repeated = float((torch.bincount(distinct.inverse)[distinct.inverse] > 1).float().mean())
    apart = distinct.index[:, distinct.index[0] != distinct.index[1]]
    mirrored = count_common(apart, apart.flip(0)) / max(1, apart.size(1)) if within else 0
    # In a table that is mostly filled, mirror images are no sign of anything.
    chance = apart.size(1) / max(1, len(apart[0].unique()) * len(apart[1].unique()))
    if repeated >= _DOUBLED:
        fault = f"{repeated:.0%} of the edges repeat"
        cure = "Coalesce the edges before a split, or pass times="
    elif max(_DOUBLED, 2 * chance) <= mirrored < 1:
        fault = f"{mirrored:.0%} of the edges come both ways round"
        cure = "Give RandomLinkSplit is_undirected=True"
    else:
        return
    warn(
        f"{fault}. If they were split one by one, most held-out links are still among them, and "
        f"any test will look better than it is. {cure}"
    )
