"""A SiLU perceptron with one directional derivative. Where GCC is installed it runs compiled, which is faster."""

import ctypes
import functools
import itertools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

_FLAGS = "-O3", "-march=native", "-mtune=generic", "-mprefer-vector-width=512", "-ffast-math", "-fPIC"


class Perceptron(nn.Module):
    """Maps rows (B, G, n) to (B, G). A group's last row is a direction, and gives the derivative at its first row."""

    def __init__(self, inputs: int, width: int, depth: int) -> None:
        super().__init__()
        sizes = inputs, *[width] * depth
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in itertools.pairwise(sizes))
        self.last, self.width = nn.Linear(width, 1), width

    def plain(self, rows: Tensor) -> Tensor:
        """In PyTorch alone."""
        z, change = rows[:, :-1], rows[:, -1]
        for layer in self.layers:
            z = layer(z)
            gate = z[:, 0].sigmoid()
            z, change = nn.functional.silu(z), (change @ layer.weight.T) * gate * (1 + z[:, 0] * (1 - gate))
        return torch.cat([self.last(z)[..., 0], change @ self.last.weight.T], dim=1)

    def forward(self, rows: Tensor) -> Tensor:
        if rows.dtype != torch.float32 or compiled(self.width) is None:
            return self.plain(rows)
        parts = [part for layer in self.layers for part in (layer.weight.T, layer.bias[None])]
        theta = _padded(torch.cat([*parts, self.last.weight]))
        out = _Compiled.apply(theta, rows.contiguous(), self)
        return out + self.last.bias * (torch.arange(rows.shape[1]) < rows.shape[1] - 1)


@functools.cache
def compiled(width: int) -> ctypes.CDLL | None:
    """`perceptron.c` for layers of this width, or None if it cannot be built here."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, built, library = Path(__file__).with_suffix(".c"), f"{folder}/built.o", f"{folder}/built.so"
        try:
            subprocess.run(["gcc", *_FLAGS, f"-DWIDTH={width}", "-c", source, "-o", built], check=True)
            # Linked apart, since linking with -ffast-math would change the rounding of the whole process.
            subprocess.run(["gcc", "-shared", built, "-o", library, "-lm"], check=True)
            return ctypes.CDLL(library)
        except (OSError, subprocess.CalledProcessError):
            return None


def _padded(rows: Tensor) -> Tensor:
    return nn.functional.pad(rows, (0, -rows.shape[1] % 16)).contiguous()


def _run(network: Perceptron, rows: Tensor, *arrays: Tensor | None) -> None:
    sizes = len(network.layers), rows.shape[2], rows.shape[1], rows.shape[0] * rows.shape[1]
    pointers = (ctypes.c_void_p(None if array is None else array.data_ptr()) for array in (rows, *arrays))
    compiled(network.width).run(*map(ctypes.c_long, sizes), *pointers)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, theta: Tensor, rows: Tensor, network: Perceptron) -> Tensor:
        context.saved = theta, rows, network
        _run(network, rows, theta, out := rows.new_empty(rows.shape[:2]), None, None)
        return out

    @staticmethod
    def backward(context: Any, seeds: Tensor) -> tuple[Tensor, None, None]:
        theta, rows, network = context.saved
        turned = _padded(torch.cat([theta[:0, : network.width], *(layer.weight for layer in network.layers[1:])]))
        _run(network, rows, theta, gradient := torch.zeros_like(theta), seeds.contiguous(), turned)
        return gradient, None, None
