"""Progress bars, all on stderr."""

from tqdm import tqdm


def progress_bar(label: str, total: int | None, show: bool | None) -> tqdm:
    """A bar that, with ``show=None``, appears only on a terminal."""
    return tqdm(desc=label, total=total, disable=None if show is None else not show, leave=False)
