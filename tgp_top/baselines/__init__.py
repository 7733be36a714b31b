"""Models to compare with. Each answers the same calls as :class:`~tgp_top.TOP`."""

from tgp_top.baselines.popularity import Popularity

__all__ = ["Popularity"]
