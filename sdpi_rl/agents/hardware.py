"""The device and the threads that training runs on."""

from __future__ import annotations

import contextlib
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


@contextlib.contextmanager
def training_threads(optimizer: str) -> Iterator[None]:
    """One thread, unless Adam trains a large network.

    Most operations are small, and threads wait on each other by spinning. A second one gains 7% on an idle machine,
    and on a busy one it slows training threefold.
    """
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

    threads = torch.get_num_threads()
    with threadpool_limits(None if optimizer == "adam" else 1, "blas"):
        torch.set_num_threads(threads if optimizer == "adam" else 1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
