"""A user's batched function, checked once when the problem is made."""

from __future__ import annotations

import copy
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem.promotion import call_promoted


class NonFiniteError(ValueError):
    """One of the problem's functions returned NaN or infinity at a finite point."""


class BatchedFunction:
    """`function(t, x, u)` or `function(x)`, returning (B, width), or (B,) when `width` is None.

    States pass through `admit` first, which wraps periodic coordinates and clamps to the state limits.
    `probe` holds sample arguments, on which the function is checked.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        width: int | None,
        admit: Callable[[Tensor], Tensor],
        probe: tuple[Tensor, ...],
    ) -> None:
        self.name, self.width, self.admit = name, width, admit
        self.function: Callable[..., Any] = function.function if isinstance(function, BatchedFunction) else function
        self.signature = f"{name}(x)" if len(probe) == 1 else f"{name}(t, x, u)"
        if not callable(function):
            raise TypeError(f"{name} must be a function {self.signature}, got {function!r}.")
        self.strict = False
        self.promoted = True
        self.promoted = not self._plain_call_gives(self._checked(probe), probe)

    def __call__(self, *arguments: Tensor) -> Tensor:
        if len(arguments) == 1:
            return self.unwrapped(self.admit(arguments[0]))
        t, x, u = arguments
        return self.unwrapped(t, self.admit(x), u)

    def unwrapped(self, *arguments: Tensor) -> Tensor:
        """The function on states that have been admitted already."""
        x = arguments[len(arguments) // 2]
        if self.promoted or not x.is_cpu or x.dtype != torch.float64:
            result = call_promoted(self.function, *arguments)
        else:
            result = self.function(*arguments)
        result = self._shaped(result, x)
        if self.strict and not result.sum().isfinite():
            self._refuse_non_finite(result, arguments)
        return result

    def made_strict(self) -> BatchedFunction:
        """A copy that raises `NonFiniteError` instead of returning NaN or infinity."""
        strict = copy.copy(self)
        strict.strict = True
        return strict

    def _shaped(self, result: Any, x: Tensor) -> Tensor:
        count = x.shape[0]
        wanted = (count,) if self.width is None else (count, self.width)
        if isinstance(result, Tensor):
            if result.shape == wanted:
                return result.to(x.dtype)
            if self.width in (None, 1) and result.shape in ((count,), (count, 1)):
                return result.reshape(wanted).to(x.dtype)
            raise ValueError(
                f"{self.signature} must return shape {'(B,)' if self.width is None else f'(B, {self.width})'}"
                f", but returned {tuple(result.shape)} for a batch of B={count}. The first axis is the batch: "
                "take coordinates as x[:, i], sum with .sum(-1), and join with torch.stack([...], dim=-1)."
            )
        if isinstance(result, numbers.Real) and self.width is None:
            return x.new_full(wanted, float(result))
        kind = "a NumPy array" if isinstance(result, np.ndarray) else f"a {type(result).__name__}"
        raise ValueError(f"{self.signature} must return a torch tensor, but returned {kind}.")

    def _checked(self, probe: tuple[Tensor, ...]) -> Tensor:
        try:
            with torch.enable_grad():
                tracked = [argument.clone().requires_grad_() for argument in probe]
                raw = call_promoted(self.function, *tracked)
        except Exception as error:
            uses_numpy = any(word in str(error).lower() for word in ("numpy", "ufunc"))
            advice = (
                "Write it with torch operations (torch.sin, not np.sin); NumPy constants are fine."
                if uses_numpy
                else "It gets torch tensors of shapes " + ", ".join(str(tuple(z.shape)) for z in probe) + "."
            )
            raise ValueError(f"{self.signature} failed with {type(error).__name__}: {error} {advice}") from error
        result = self._shaped(raw, probe[len(probe) // 2]).detach()
        self._refuse_non_finite(result, probe)
        part = self(*(argument[1:3] for argument in probe))
        if not torch.allclose(part, result[1:3], rtol=1e-5, atol=1e-6 * float(result.abs().max())):
            raise ValueError(
                f"{self.signature} gave different answers for the same point in two batches. It must be "
                "deterministic and treat each row alone: sum or roll along dim=-1, never the batch axis."
            )
        return result

    def _plain_call_gives(self, expected: Tensor, probe: tuple[Tensor, ...]) -> bool:
        """Whether promotion, which is slow, can be skipped without changing anything."""
        try:
            with warnings.catch_warnings(action="error"), torch.enable_grad():
                copies = [argument.clone() for argument in probe]
                result = self.function(*copies)
                self.function(*(argument.clone().requires_grad_().clone() for argument in probe))
        except Exception:
            return False
        return (
            isinstance(result, Tensor)
            and result.dtype == torch.float64
            and not result.requires_grad
            and torch.equal(result.reshape(expected.shape), expected)
            and all(torch.equal(before, after) for before, after in zip(probe, copies))
        )

    def _refuse_non_finite(self, result: Tensor, arguments: tuple[Tensor, ...]) -> None:
        bad = ~result.reshape(len(result), -1).isfinite().all(1)
        if not bad.any():
            return
        row = int(bad.nonzero()[0])
        with np.printoptions(precision=6, threshold=16):
            names = "x" if len(arguments) == 1 else "txu"
            point = ", ".join(f"{n}={z[row].detach().cpu().numpy()}" for n, z in zip(names, arguments))
        raise NonFiniteError(
            f"{self.name} returned {'NaN' if result[row].isnan().any() else 'infinity'} at {point}. "
            "If it is undefined there, give Problem(state_limits=Box(low, high)): "
            "it is then never called outside that box."
        )
