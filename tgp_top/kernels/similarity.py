"""A dense similarity as a kernel."""

from torch import Tensor

from tgp_top.kernels.base import Kernel, Source, flush_tiny
from tgp_top.spectral.eigensolver import small_eigh

# A similarity is raised to the power that brings its mean between nodes down to this.
_BACKGROUND = 0.08
_MAX_POWER = 16


def _sharpened(similarity: Tensor) -> Tensor:
    size, top = len(similarity), similarity.max()
    if top == 0:
        return similarity
    unit = power = similarity / top
    for _ in range(_MAX_POWER - 1):
        if power.sum() - power.trace() <= _BACKGROUND * size * (size - 1):
            break
        power = flush_tiny(power * unit)
    # A zero diagonal only says that nodes were not compared with themselves.
    power.diagonal().copy_(power.amax(1))
    values, vectors = small_eigh(power)
    features = flush_tiny(vectors * values.clamp(min=0).sqrt())
    kernel = features @ features.t()
    return kernel / kernel.diagonal().mean()


class Similarity(Kernel):
    """``K = S^p`` entry by entry, without its negative eigenvalues, at a mean diagonal of one.

    ``p`` is the least whole power that brings the mean between different nodes down to 0.08.
    """

    name, routes, weights = "similarity", ("spectral",), (0.4, (0.0, 0.1, 0.4, 1.6, 6.4))

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.similarities)

    def dense(self) -> Tensor:
        matrix = self.source.similarities[self.number]
        return self.source.once((self.name, self.number), lambda: _sharpened(matrix))

    standard = property(dense)
