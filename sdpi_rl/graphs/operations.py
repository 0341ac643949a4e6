"""The one table of operations that a graph may hold. It is part of the saved format, so names are only ever added.

Each is one of torch's aten operations, in any overload, or its in-place form.
"""

from __future__ import annotations

from sdpi_rl.graphs import axes, indexing, matrices, pointwise


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


MOVES = _names(
    """_unsafe_view alias cat clone constant_pad_nd detach diag_embed diagonal expand flip lift_fresh permute
    reflection_pad1d repeat replication_pad1d reshape roll select select_backward slice slice_backward split
    split_with_sizes squeeze stack t transpose tril triu unbind unfold unsqueeze view"""
)
"""They only move entries, or pad with a constant."""

SHAPED = _names("empty_like full_like new_empty new_full new_ones new_zeros ones_like zeros_like")
"""They read only their argument's shape."""

FLAGS = pointwise.FLAGS | axes.FLAGS
RULES = FLAGS | pointwise.NUMBERS | axes.NUMBERS | matrices.NUMBERS | indexing.NUMBERS
"""Each in terms of the primitives."""
