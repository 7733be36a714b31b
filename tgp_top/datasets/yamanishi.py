import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import HeteroData

from tgp_top._checks import check_choice
from tgp_top.datasets.base import TupleDataset
from tgp_top.io.options import Options
from tgp_top.transforms import SimilarityGraph
from tgp_top.typing import FilePath, Transform

_CHECKSUMS = {
    "e_admat_dgc.txt": "f17b19b8f7a630d9a0719c7878e94db88be57311",
    "e_simmat_dc.txt": "ddbcecaeedd29a517967334824f810ddf2474da7",
    "e_simmat_dg.txt": "0ceb81a9e277e6ee86713fdaeb9f2e0b8bac3365",
    "gpcr_admat_dgc.txt": "0bd3733fd1f17dd1911909e023d0045fb2970c75",
    "gpcr_simmat_dc.txt": "5ef8f09de4cd5f05323f00213443db9b3ce574ef",
    "gpcr_simmat_dg.txt": "d950ebace14ad443bdb00a57c04ff553ecb0fd2c",
    "ic_admat_dgc.txt": "c53b8a2926ebaf5b228ff2d67f12fe90c5d2be57",
    "ic_simmat_dc.txt": "25422fff4bc91212ed1210edbc19ad799c110fda",
    "ic_simmat_dg.txt": "72657bc9107a9893a6faba09db61ed03754d4916",
    "nr_admat_dgc.txt": "004a73d3dc4bfd5375c665326148f1f4e42dc83b",
    "nr_simmat_dc.txt": "0a399f73a91a1748423dfe802e158b4b301a3479",
    "nr_simmat_dg.txt": "50daea5abf8ab25c0ad782524dcaca9d2324b391",
}
_SETS = {"e": "e", "enzyme": "e", "gpcr": "gpcr", "ic": "ic", "nr": "nr"}


def _read_matrix(path: str) -> tuple[list[str], list[str], Tensor]:
    """The row ids, column ids and values of a matrix, in the file's order."""
    from tgp_top.io.tables import labelled_matrix, table  # A processed data set needs no pandas.

    matrix = labelled_matrix.read_labelled_matrix(
        table.open_table(path, Options(), lambda _: False)
    )
    for row, column in np.argwhere(np.isnan(matrix.parsed.numbers))[:1].tolist():
        raise matrix.parsed.error(row, matrix.columns[column], "is not a finite number")
    rows = [matrix.ids[code] for code in matrix.codes]
    return rows, matrix.column_ids(), torch.tensor(matrix.parsed.numbers).float().contiguous()


def _read_similarity(path: str, ids: list[str]) -> Tensor:
    rows, columns, matrix = _read_matrix(path)
    for axis, names in enumerate((rows, columns)):
        position = {name: i for i, name in enumerate(names)}
        missing = [name for name in ids if name not in position]
        if missing:
            raise ValueError(f"{path} lacks {missing[0]!r}, which the interaction matrix has")
        matrix = matrix.index_select(axis, torch.tensor([position[name] for name in ids]))
    return matrix


class Yamanishi(TupleDataset):
    """The compound-protein interactions of Yamanishi et al., Bioinformatics 24(13), 2008.

    The node types are ``compound`` and ``protein``. Each has its dense ``similarity`` as
    published, and the paper's 1% neighbour graph as ``(type, "knn", type)``. The links are in
    ``data.tuples``, and also in the edge type ``("compound", "binds", "protein")``.

    Args:
        root: The folder in which to keep the data set.
        name: ``"e"`` (enzymes), ``"ic"`` (ion channels), ``"gpcr"`` or ``"nr"`` (nuclear
            receptors).
        transform: Applied on each access.
        pre_transform: Applied once, before the data set is saved.
        force_reload: Processes the raw files again.

    Example:
        >>> Yamanishi("data", "nr")[0].tuples.shape
        torch.Size([2, 90])
    """

    url = (
        "https://raw.githubusercontent.com/akiyamalab/NRLMFb/"
        "d9741ec543196cfc6e2fa3ad9b6ceec64ae957ae/dataset"
    )
    folder = "yamanishi"
    checksums = _CHECKSUMS

    def __init__(
        self,
        root: FilePath,
        name: str,
        transform: Transform = None,
        pre_transform: Transform = None,
        *,
        force_reload: bool = False,
    ) -> None:
        name = _SETS[check_choice(name, "name", _SETS)]
        super().__init__(root, name, transform, pre_transform, force_reload)

    @property
    def raw_file_names(self) -> list[str]:
        return [f"{self.name}_{part}.txt" for part in ("admat_dgc", "simmat_dc", "simmat_dg")]

    def build(self) -> HeteroData:
        proteins, compounds, links = _read_matrix(self.raw_paths[0])
        data = HeteroData()
        data.ids = {"compound": compounds, "protein": proteins}
        for (name, ids), path in zip(data.ids.items(), self.raw_paths[1:], strict=True):
            data[name].similarity = _read_similarity(path, ids)
        data.tuples = links.t().nonzero().t().contiguous()
        data["compound", "binds", "protein"].edge_index = data.tuples.clone()
        return SimilarityGraph()(data)


class Enzyme(Yamanishi):
    """The paper's Enzyme set: 445 compounds, 664 proteins and 2,926 links.

    It is :class:`Yamanishi` with ``name="e"``, and takes its other arguments.

    Example:
        >>> Enzyme("data")[0].ids["compound"][:2]
        ['D00002', 'D00005']
    """

    def __init__(
        self,
        root: FilePath,
        transform: Transform = None,
        pre_transform: Transform = None,
        *,
        force_reload: bool = False,
    ) -> None:
        super().__init__(root, "e", transform, pre_transform, force_reload=force_reload)
