"""Keeping the caller's global state apart from a baseline's training."""

from __future__ import annotations

import contextlib
import random
from collections.abc import Iterator

import numpy as np
import torch


@contextlib.contextmanager
def own_generators() -> Iterator[None]:
    """Put back the global generators, which Stable-Baselines3 seeds and draws from."""
    python = random.getstate()
    numpy = np.random.get_state()
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


@contextlib.contextmanager
def single_precision() -> Iterator[None]:
    """Build layers in float32, whatever torch's default is. The problem's functions must not be called here."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)
