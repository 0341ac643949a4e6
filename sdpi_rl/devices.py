"""Constants beside the tensors they are used with. A problem keeps its numbers on the CPU, wherever its agent runs."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_copies = WeakIdKeyDictionary()  # constant -> {(device, dtype): (its values then, the copy)}


def beside(constant: Tensor, like: Tensor) -> Tensor:
    """`constant` on the device of `like`, and in its dtype if both are floats. It is sent to a GPU only once."""
    dtype = like.dtype if constant.is_floating_point() and like.is_floating_point() else constant.dtype
    if like.is_cpu or not constant.is_cpu:
        return constant.to(like.device, dtype)
    copies = _copies.setdefault(constant, {})
    key = (like.device, dtype)
    if key not in copies or not torch.equal(copies[key][0], constant):  # it may have been edited in place
        with torch.inference_mode(False):
            copies[key] = constant.detach().clone(), constant.detach().to(*key)
    return copies[key][1]
