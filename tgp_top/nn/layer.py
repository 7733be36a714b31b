import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from tgp_top._calls import no_autocast
from tgp_top._checks import check_choice, check_count, check_positive
from tgp_top.data import can_read, check_mode, check_symmetric, mirror, queries_of, sample_unknown
from tgp_top.nn.cores import CPCore, DenseCore, FactoredCore, TensorTrainCore
from tgp_top.nn.spectral_module import SpectralModule
from tgp_top.solvers import DEFAULT_DECAY, kappa_tensor, log_prior, ranking_loss
from tgp_top.typing import Kappa, ModePair, Spectra

_UNEXPLORED = 0.05
_FACTORED = {"cp": CPCore, "tt": TensorTrainCore}


class TOPLayer(SpectralModule):
    r"""Scores tuples with a core :math:`\alpha` over the eigenvectors of the product graph.

    .. math::
        f = \alpha \times_1 V^{(1)} \times_2 \dots \times_J V^{(J)}

    The eigenvectors and :math:`\kappa` are buffers, so a ``state_dict`` is the whole model.

    Args:
        spectra: The output of :class:`~tgp_top.SpectralGraphProduct`.
        kappa: ``"exponential"``, ``"tensor"``, ``"cartesian"``, ``"pairwise"``,
            ``"resolvent"``, ``"flat"``, or a nonnegative function of ``J`` broadcast tensors
            of eigenvalues. Where it is zero, so is :math:`\alpha`.
        gamma: The weight of the regulariser in :meth:`loss`, in the paper's units. The default
            follows the size of the problem.
        node_types: The node type of each mode of a ``HeteroData``. A type may repeat.
        symmetric: Two modes, filled by one graph, in which scores are symmetric.
        core: ``"dense"``, or ``"cp"`` or ``"tt"`` for a CP or tensor-train core. Those two fit
            many graphs in memory, but their objective is not convex.
        core_rank: The rank of a CP or tensor-train core.
        normalize: Whether to scale each node's row of the eigenvectors, so that all nodes' scores
            vary alike under the regulariser. Otherwise nodes in small clusters stand out.

    Attributes:
        sizes: The number of nodes in each mode.

    Example:
        >>> from tgp_top import SpectralGraphProduct, datasets
        >>> data = SpectralGraphProduct(rank=4)(datasets.Synthetic()[0])
        >>> TOPLayer(data).loss(data.tuples).item()  # The core starts at zero.
        1.0
    """

    def __init__(
        self,
        spectra: Spectra,
        kappa: Kappa = "exponential",
        *,
        gamma: float | None = None,
        node_types: Sequence[str] | None = None,
        symmetric: ModePair | None = None,
        core: Literal["dense", "cp", "tt"] = "dense",
        core_rank: int = 16,
        normalize: bool = False,
    ) -> None:
        super().__init__()
        eigenvalues = self._hold(spectra, kappa, node_types)
        self.symmetric = check_symmetric(symmetric, len(self.sizes))
        self._gamma = gamma if gamma in (None, 0) else check_positive(gamma, "gamma")
        if self.symmetric is not None:
            first, second = (self.eigenvectors[mode] for mode in self.symmetric)
            if first.shape != second.shape or (can_read(first) and not first.equal(second)):
                raise ValueError(f"symmetric={symmetric} needs one graph in both modes")

        for mode in dict.fromkeys(self._owners) if normalize else ():
            # Kappa along this mode, at the others' largest eigenvalues.
            along = kappa_tensor(
                kappa, [x if j == mode else x[:1] for j, x in enumerate(eigenvalues)]
            )
            variance = self.eigenvectors[mode].square() @ along.flatten()
            usual = variance.mean()
            self.eigenvectors[mode].mul_((usual / variance.clamp(min=usual / 100)).sqrt()[:, None])
        cells = math.prod(self.sizes)
        self.core: DenseCore | FactoredCore
        if check_choice(core, "core", ("dense", *_FACTORED)) == "dense":
            self.core = DenseCore(eigenvalues, kappa, cells, self.symmetric)
        else:
            rank = check_count(core_rank, "core_rank")
            self.core = _FACTORED[core](eigenvalues, kappa, cells, rank)
            if self.symmetric is not None:
                if core == "tt":
                    raise ValueError("a symmetric relation needs core='dense' or core='cp'")
                self.core.factors[self.symmetric[1]] = self.core.factors[self.symmetric[0]]
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Resets the core: a dense one to zero, a factored one to small random values."""
        self.core.reset_parameters()

    @property
    def alpha(self) -> Tensor:
        """The paper's core, ``[d_1, ..., d_J]``, computed from the parameters."""
        return self.core.alpha()

    @property
    def kappa(self) -> Tensor:
        """The eigenvalues of the product graph, ``[d_1, ..., d_J]``."""
        return self.core.dense_kappa()

    @property
    def gamma(self) -> float:
        """The weight of the regulariser in :meth:`loss`."""
        return DEFAULT_DECAY / float(self.core.scale) ** 2 if self._gamma is None else self._gamma

    def _scores(self, index: Tensor, mode: int | None) -> Tensor:
        with no_autocast(self.eigenvectors[0].device):
            return self.core(self.eigenvectors, self._checked(index, mode), mode)

    def forward(self, index: Tensor) -> Tensor:
        """Scores tuples ``[J, B]``, such as an ``edge_label_index``. Returns ``[B]``."""
        return self._scores(index, None)

    def score(self, index: Tensor) -> Tensor:
        """Calls the layer, under the name that estimators and evaluators use."""
        return self(index)

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        """Scores every node of graph ``mode`` in each query. Returns ``[B, n_mode]``.

        Args:
            index: The queries, ``[J, B]``. Row ``mode`` is ignored.
            mode: The position of the graph to rank.
        """
        return self._scores(index, check_mode(mode, len(self.sizes)))

    def regularization(self) -> Tensor:
        r"""The squared semi-norm :math:`\sum \alpha^2 / \kappa`."""
        return self.core.scale.square() * self.core.square_norm()

    def loss(
        self,
        pos_index: Tensor,
        neg_index: Tensor | None = None,
        *,
        known: Tensor | None = None,
        mode: int | None = None,
    ) -> Tensor:
        """The objective: the ranking loss over all pairs of a positive and a negative tuple,
        plus ``gamma / 2`` times :meth:`regularization`.

        Args:
            pos_index: Known tuples, ``[J, P]``.
            neg_index: Unknown tuples, ``[J, N]``. By default ``P`` are drawn uniformly.
            known: All training tuples, where ``pos_index`` is only a batch of them. None of
                them is drawn as a negative.
            mode: For a softmax loss instead: the cross-entropy of each tuple among all nodes of
                this graph. A node that is in no training tuple may only be unexplored, so it counts
                a twentieth. The default ``gamma`` is then a standard normal prior on scores.
        """
        pos_index = self._checked(pos_index)
        if mode is not None:
            if neg_index is not None:
                raise ValueError("the softmax loss takes no neg_index: all other nodes compete")
            return self._softmax_loss(
                pos_index, pos_index if known is None else self._checked(known), mode
            )
        if neg_index is None:
            excluded = pos_index if known is None else self._checked(known)
            excluded = mirror(excluded, self.symmetric)
            neg_index = sample_unknown(excluded, self.sizes, pos_index.size(1))
        scores = self(torch.cat([pos_index, self._checked(neg_index)], 1))
        loss = ranking_loss(scores[: pos_index.size(1)], scores[pos_index.size(1) :])
        return loss + self._penalty(DEFAULT_DECAY)

    def _penalty(self, decay: float) -> Tensor:
        if self._gamma is None:
            return decay / 2 * self.core.square_norm()
        return self._gamma / 2 * self.regularization()

    def _softmax_loss(self, index: Tensor, known: Tensor, mode: int) -> Tensor:
        if index.size(1) == 0:
            raise ValueError("there is no known tuple: the loss needs one")
        queries = queries_of(index, check_mode(mode, len(self.sizes)))
        scores = self.score_all(queries.index, mode)
        seen = mirror(known, self.symmetric)[mode]
        logs = (scores + log_prior(seen, self.sizes[mode], _UNEXPLORED, scores)).log_softmax(1)
        return self._penalty(1 / known.size(1)) - logs[queries.inverse, index[mode]].mean()
