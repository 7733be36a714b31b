"""What the user is told meanwhile: warnings at their own line, and progress bars on stderr."""

import contextlib
import inspect
import os
import warnings

from tqdm import tqdm

_OWN = (os.path.dirname(__file__) + os.sep, contextlib.__file__)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OWN):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def progress_bar(label: str, total: int | None, show: bool | None) -> tqdm:
    """A bar that, with ``show=None``, appears only on a terminal."""
    return tqdm(desc=label, total=total, disable=None if show is None else not show, leave=False)


def share_bar(label: str, show: bool | None) -> tqdm:
    """A bar that is told shares of the work, and estimates the time that is left."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left"
    hidden = None if show is None else not show
    return tqdm(desc=label, total=1.0, disable=hidden, leave=False, bar_format=layout, smoothing=0)
