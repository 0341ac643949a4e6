"""The device and the threads that training runs on."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

import torch
from threadpoolctl import threadpool_limits


def has_cuda() -> bool:
    """Whether there is a GPU to use."""
    return torch.cuda.is_available()


def choose_device(device: str | torch.device) -> torch.device:
    """ "auto" is CUDA when it is present."""
    try:
        chosen = torch.device(("cuda" if has_cuda() else "cpu") if device == "auto" else device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f'device must be "auto", "cpu" or "cuda", got {device!r}.') from error
    if chosen.type not in ("cpu", "cuda") or (chosen.type == "cuda" and not has_cuda()):
        raise ValueError(f'device={device!r} is not available: SDPI runs on "cpu", or on "cuda" where it is present.')
    return chosen


class _OneThread:
    """The limit is the whole process's, so the first of several runs sets it, and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._limits = contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

        with self._lock:
            if not self._runs:
                self._limits.callback(torch.set_num_threads, torch.get_num_threads())
                self._limits.enter_context(threadpool_limits(1, "blas"))
            self._runs += 1
            torch.set_num_threads(1)
        try:
            yield
        finally:
            with self._lock:
                self._runs -= 1
                if not self._runs:
                    self._limits.close()


_ONE_THREAD = _OneThread()


def training_threads(optimizer: str) -> contextlib.AbstractContextManager[None]:
    """One thread, unless Adam trains a large network.

    Most operations are small, and threads wait on each other by spinning. A second one gains 7% on an idle machine,
    and on a busy one it slows training threefold.
    """
    return contextlib.nullcontext() if optimizer == "adam" else _ONE_THREAD.held()
