"""What every public call does first: it sets the caller's torch state aside."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import cast

import torch

from tgp_top._checks import Call, with_lists
from tgp_top._memory import named_shortage

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


def no_autocast(device: torch.device) -> AbstractContextManager:
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


@contextmanager
def _exact_products() -> Iterator[None]:
    """Turns off TF32 and bfloat16 inside float32 products."""
    # From torch 2.9 each backend has a setting too, and if those differ the old one is unreadable.
    backends = (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    own = [(b, b.fp32_precision) for b in backends if b and hasattr(b, "fp32_precision")]
    overall = "highest"
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, setting in own:
            backend.fp32_precision = setting


class _Process:
    """torch keeps these two settings for all threads. So the first call to start changes them, and
    the last to end puts them back."""

    lock = threading.Lock()
    calls = 0
    undo = ExitStack()

    @classmethod
    @contextmanager
    def plain(cls, dtype: torch.dtype) -> Iterator[None]:
        with cls.lock:
            if cls.calls == 0:
                cls.undo.enter_context(_exact_products())
            before = torch.get_default_dtype()
            if before not in (dtype, torch.float32):
                cls.undo.callback(torch.set_default_dtype, before)
                torch.set_default_dtype(torch.float32)
            cls.calls += 1
        try:
            yield
        finally:
            with cls.lock:
                cls.calls -= 1
                if cls.calls == 0:
                    cls.undo.close()


@contextmanager
def own_state(widest: torch.dtype = torch.float32) -> Iterator[None]:
    """No gradients, no autocast and exact products. The default dtype is float32, unless it is
    ``widest``. Inference mode is off, since what a call keeps must serve later ones."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, _DEVICE_TYPES):
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(named_shortage())
        with _Process.plain(widest), torch.inference_mode(False), torch.no_grad():
            yield


def public(call: Call) -> Call:
    """:func:`with_lists`, under :func:`own_state`."""
    return with_lists(cast(Call, own_state()(call)))
