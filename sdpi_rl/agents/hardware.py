"""The device and the threads that training runs on."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch


def choose_device(device: str | torch.device) -> torch.device:
    """ "auto" is CUDA when it is present."""
    try:
        chosen = torch.device(("cuda" if torch.cuda.is_available() else "cpu") if device == "auto" else device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f'device must be "auto", "cpu" or "cuda", got {device!r}.') from error
    if chosen.type not in ("cpu", "cuda") or (chosen.type == "cuda" and not torch.cuda.is_available()):
        raise ValueError(f'device={device!r} is not available: SDPI runs on "cpu", or on "cuda" where it is present.')
    return chosen


@contextlib.contextmanager
def training_threads(optimizer: str) -> Iterator[None]:
    """One torch thread while Gauss-Newton trains. Its large products run in BLAS, whose threads are unaffected.

    The other operations are small, and torch's threads wait on each other by spinning: beside BLAS's, or on a busy
    machine, that slows training many times over.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(threads if optimizer == "adam" else 1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
