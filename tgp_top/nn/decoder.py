from collections.abc import Mapping, Sequence

from torch import Tensor

from tgp_top._calls import no_autocast
from tgp_top.data import check_mode, graph_label
from tgp_top.nn.cores import cp_complement, cp_square_norm, factored_scores, live_factors
from tgp_top.nn.spectral_module import SpectralModule
from tgp_top.solvers import root_terms
from tgp_top.typing import KappaName, Spectra

Embeddings = Sequence[Tensor] | Mapping[str, Tensor]


class TOPDecoder(SpectralModule):
    r"""Scores tuples with a TOP core that is made from an encoder's embeddings :math:`Z^{(j)}`.

    .. math::
        \alpha = \sqrt{\kappa} \odot \sum_c \bigotimes_j V^{(j)\top} Z^{(j)}_{:, c}

    This is the inner-product decoder, smoothed over the product graph. With every eigenvector
    and ``kappa="flat"`` it is the plain one. It has no parameters, and never forms the core.

    Its methods take ``z``, the embeddings ``[n_j, channels]`` of all nodes: a list with an
    entry for each mode, or a mapping from node types such as an ``x_dict``.

    Args:
        spectra: The output of :class:`~tgp_top.SpectralGraphProduct`.
        kappa: ``"exponential"``, ``"tensor"``, ``"resolvent"`` or ``"flat"``.
        node_types: The node type of each mode. A type may repeat.

    Example:
        >>> from tgp_top import SpectralGraphProduct, datasets
        >>> data = SpectralGraphProduct(rank=4)(datasets.Synthetic()[0])
        >>> TOPDecoder(data)([*data.eigenvectors_dict.values()], data.tuples).shape
        torch.Size([900])
    """

    def __init__(
        self,
        spectra: Spectra,
        kappa: KappaName = "exponential",
        *,
        node_types: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        for mode, root in enumerate(root_terms(kappa, self._hold(spectra, kappa, node_types))):
            self.register_buffer(f"root_{mode}", root)

    def reset_parameters(self) -> None:
        """Does nothing: what is learned lies in the encoder."""

    def _roots(self) -> list[Tensor]:
        return [getattr(self, f"root_{mode}") for mode in range(len(self.sizes))]

    def _factors(self, z: Embeddings) -> list[Tensor]:
        """The embeddings in the eigenvectors, ``[d_j, channels]``."""
        if isinstance(z, Mapping):
            if self.node_types is None:
                raise ValueError("to pass embeddings by name, give the decoder node_types")
            if any(name not in z for name in self.node_types):
                raise ValueError(f"z has the node types {list(z)}, but needs {self.node_types}")
            z = [z[name] for name in self.node_types]
        if isinstance(z, Tensor) or len(z) != len(self.sizes):
            raise ValueError(f"z must be a list of {len(self.sizes)} tensors, one for each mode")
        for mode, (part, size) in enumerate(zip(z, self.sizes, strict=True)):
            if part.shape != (size, z[0].size(-1)):
                raise ValueError(
                    f"the embeddings of {graph_label(mode, self.node_types)} must have shape "
                    f"[{size}, {z[0].size(-1)}], got {list(part.shape)}"
                )
        pairs = zip(self.eigenvectors, z, strict=True)
        with no_autocast(z[0].device):
            return [basis.t() @ part.to(basis.dtype) for basis, part in pairs]

    def _scores(self, z: Embeddings, index: Tensor, mode: int | None) -> Tensor:
        index = self._checked(index, mode)
        factors = self._factors(z)
        with no_autocast(index.device):
            return factored_scores(
                self.eigenvectors, self._roots(), factors, cp_complement, index, mode
            )

    def forward(self, z: Embeddings, index: Tensor) -> Tensor:
        """Scores tuples ``[J, B]``, such as an ``edge_label_index``. Returns ``[B]``."""
        return self._scores(z, index, None)

    def score_all(self, z: Embeddings, index: Tensor, mode: int) -> Tensor:
        """Scores every node of graph ``mode`` in each query. Returns ``[B, n_mode]``.

        Args:
            z: The embeddings.
            index: The queries, ``[J, B]``. Row ``mode`` is ignored.
            mode: The position of the graph to rank.
        """
        return self._scores(z, index, check_mode(mode, len(self.sizes)))

    def regularization(self, z: Embeddings) -> Tensor:
        r"""The squared semi-norm :math:`\sum \alpha^2 / \kappa` of the core that ``z`` gives."""
        return cp_square_norm(live_factors(self._factors(z), self._roots()))
