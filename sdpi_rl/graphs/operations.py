"""The one table of operations that a graph may hold. It is part of the saved format, so names are only ever added.

Each is one of torch's aten operations, in any overload, or its in-place form. All compute and do nothing else.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch

from sdpi_rl.graphs import axes, indexing, matrices, pointwise

Operation = torch._ops.OpOverload  # noqa: SLF001 (torch gives the class no public name)
Apply = Callable[[Operation, list[Any], dict[str, Any]], Any]
"""Gives `operation(*args, **kwargs)` a meaning."""


class TraceError(ValueError):
    """A function cannot be recorded, or a record is not a valid graph."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


FLAGS = pointwise.FLAGS | axes.FLAGS
RULES = FLAGS | pointwise.NUMBERS | axes.NUMBERS | matrices.NUMBERS | indexing.NUMBERS
"""Arithmetic, each operation in terms of the primitives."""

MOVES = _names(
    """_unsafe_view alias cat clone constant_pad_nd detach diag_embed diagonal diagonal_backward expand flip lift_fresh
    permute reflection_pad1d repeat replication_pad1d reshape roll select select_backward slice slice_backward split
    split_with_sizes squeeze stack t transpose tril triu unbind unfold unsafe_split unsqueeze view"""
)
"""They only move entries, or pad with a constant."""

SHAPED = _names(
    """arange empty empty_like eye full full_like linspace new_empty new_full new_ones new_zeros ones ones_like
    scalar_tensor zeros zeros_like"""
)
"""They make a tensor from a shape alone."""

ON_FLAGS = {
    **dict.fromkeys(("bitwise_and", "mul", "minimum"), "logical_and"),
    **dict.fromkeys(("bitwise_or", "add", "maximum"), "logical_or"),
    "bitwise_xor": "logical_xor",
    "bitwise_not": "logical_not",
}
"""What these mean when every operand is a flag."""

CASTS = _names("_to_copy copy fill zero")

TORCH_ONLY = _names(
    """_adaptive_avg_pool2d _conj_physical _linalg_eigh _linalg_svd angle avg_pool2d bitwise_left_shift
    bitwise_right_shift clip conj_physical cummax cummin digamma elu_backward erfinv float_power frexp gcd gelu_backward
    glu grid_sampler_2d i0 igamma igammac isfinite isneginf isposinf lcm ldexp lgamma linalg_matrix_exp linalg_pinv
    logaddexp2 logit_backward median mvlgamma native_dropout_backward nextafter polygamma positive relu6 selu square
    true_divide"""
) | {
    f"special_{name}"
    for name in _names(
        """airy_ai bessel_j0 bessel_j1 bessel_y0 bessel_y1 chebyshev_polynomial_t chebyshev_polynomial_u
        chebyshev_polynomial_v chebyshev_polynomial_w entr erfcx hermite_polynomial_h hermite_polynomial_he i0e i1 i1e
        laguerre_polynomial_l legendre_polynomial_p log_ndtr modified_bessel_i0 modified_bessel_i1 modified_bessel_k0
        modified_bessel_k1 ndtri scaled_modified_bessel_k0 scaled_modified_bessel_k1 shifted_chebyshev_polynomial_t
        shifted_chebyshev_polynomial_u shifted_chebyshev_polynomial_v shifted_chebyshev_polynomial_w
        spherical_bessel_j0 xlog1py zeta"""
    )
}
"""They are saved and replayed, but have no primitives."""

ALLOWED = frozenset({*RULES, *MOVES, *SHAPED, *ON_FLAGS, *CASTS, *TORCH_ONLY})

# A view recorded on one memory layout may be replayed on another, and a literal may be written to.
_REPLAYED_AS = {
    "unsafe_split.Tensor": "split.Tensor",
    "view.default": "reshape.default",
    "_unsafe_view.default": "reshape.default",
    "lift_fresh.default": "clone.default",
}


def name_of(operation: Operation) -> str:
    """Its name in the table: "add" for `add_.Tensor`."""
    return operation.overloadpacket.__name__.removesuffix("_")


def written(operation: Operation, args: list[Any], kwargs: dict[str, Any]) -> Any:
    """The argument that the operation writes its result into, or None."""
    return args[0] if operation.overloadpacket.__name__.endswith("_") else kwargs.get("out")


@functools.cache
def look_up(name: str) -> Operation:
    """What replays the operation called `name`, such as "add.Tensor"."""
    base, _, overload = _REPLAYED_AS.get(name, name).partition(".")
    packet = getattr(torch.ops.aten, base, None) if base.removesuffix("_") in ALLOWED else None
    # Some overloads are of TorchScript's lists and strings, not of tensors. The dispatcher has none of those.
    known = f"aten::{base}.{overload}".removesuffix(".default")
    if packet is None or overload not in packet.overloads() or not torch._C._dispatch_has_kernel(known):  # noqa: SLF001
        raise TraceError(f"the operation {base} is not supported")
    return getattr(packet, overload)
