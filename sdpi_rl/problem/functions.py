"""A user's batched function, checked once when the problem is made."""

from __future__ import annotations

import contextlib
import copy
import numbers
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.graphs.replay import Replay
from sdpi_rl.problem.promotion import call_promoted

ANY_WIDTH = -1  # as many columns as the function first returns
_MOST_NAMED = 16  # coordinates; more are shown as an array


class NonFiniteError(ValueError):
    """One of the problem's functions returned NaN or infinity at a finite point."""

    largest_state = 0.0  # the largest magnitude among the states at that point


_unchecked: ContextVar[list[tuple[Tensor, Callable[[], None]]] | None] = ContextVar("unchecked", default=None)


@contextlib.contextmanager
def checked_together() -> Iterator[None]:
    """Strict functions called within it on a GPU raise at its end, so that the host waits once for them all."""
    if _unchecked.get() is not None:
        yield
        return
    token = _unchecked.set(waiting := list[tuple[Tensor, Callable[[], None]]]())
    try:
        yield
    finally:
        _unchecked.reset(token)
        if waiting and not torch.stack([total for total, _ in waiting]).isfinite().all():
            for _, refuse in waiting:
                refuse()


def describe(symbol: str, values: Tensor, names: tuple[str, ...]) -> str:
    """One point for a message: "x=[1. 2.]", or "angle=1, rate=2" where the coordinates have names."""
    if 0 < len(names) <= _MOST_NAMED and names[0] != f"{symbol}[0]":
        return ", ".join(f"{name}={value:.6g}" for name, value in zip(names, values.tolist()))
    with np.printoptions(precision=6, threshold=_MOST_NAMED):
        return f"{symbol}={values.detach().cpu().numpy()}"


class BatchedFunction:
    """`function(t, x, u)` or `function(x)`, perhaps with p last, returning (B, width), or (B,) when `width` is None.

    States pass through `admit` first, which wraps periodic coordinates and clamps to the state limits.
    `probe` holds sample arguments by name, on which the function is checked. `labels` names their coordinates.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        width: int | None,
        admit: Callable[[Tensor], Tensor],
        probe: dict[str, Tensor],
        labels: dict[str, tuple[str, ...]],
    ) -> None:
        self.name = name
        self.width = width
        self.admit = admit
        self.labels = labels
        self.arguments = tuple(probe)
        self.state_index = list(probe).index("x")
        self.function: Callable[..., Any] = function.function if isinstance(function, BatchedFunction) else function
        self.signature = f"{name}({', '.join(probe)})"
        if not callable(function):
            raise TypeError(f"{name} must be a function {self.signature}, got {function!r}.")
        self.strict = False
        self.promoted = True
        self.promoted = not self._plain_call_gives(self._checked(tuple(probe.values())), tuple(probe.values()))

    def __call__(self, *arguments: Tensor) -> Tensor:
        i = self.state_index
        return self.unwrapped(*arguments[:i], self.admit(arguments[i]), *arguments[i + 1 :])

    def own(self, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        """Those of these arguments that the function takes."""
        return (t, x, u) if self.state_index else (x,)

    def unwrapped(self, *arguments: Tensor) -> Tensor:
        """The function on states that have been admitted already."""
        x = arguments[self.state_index]
        if self.promoted or x.dtype != torch.float64 or not (x.is_cpu or isinstance(self.function, Replay)):
            result = call_promoted(self.function, *arguments)
        else:
            result = self.function(*arguments)
        result = self._shaped(result, x)
        if self.strict and not x.is_cpu and (waiting := _unchecked.get()) is not None:
            waiting.append((result.sum(), lambda: self._refuse_non_finite(result, arguments)))
        elif self.strict and not result.sum().isfinite():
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
        if self.width == ANY_WIDTH:
            self.width = raw.shape[1] if isinstance(raw, Tensor) and raw.ndim == 2 and raw.shape[1] else 1
            if isinstance(raw, Tensor) and raw.dtype == torch.bool:
                raise ValueError(f"{self.signature} must return numbers that are <= 0 where all is well, not booleans.")
        result = self._shaped(raw, probe[self.state_index]).detach()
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
            and not any(argument._version for argument in copies)  # noqa: SLF001  (it wrote to an argument)
        )

    def _refuse_non_finite(self, result: Tensor, arguments: tuple[Tensor, ...]) -> None:
        bad = ~result.reshape(len(result), -1).isfinite().all(1)
        if not bad.any():
            return
        row = int(bad.nonzero()[0])
        point = ", ".join(describe(n, z[row], self.labels.get(n, ())) for n, z in zip(self.arguments, arguments))
        error = NonFiniteError(
            f"{self.name} returned {'NaN' if result[row].isnan().any() else 'infinity'} at {point}. "
            "If it is undefined there, give Problem(state_limits=Box(low, high)): "
            "it is then never called outside that box."
        )
        error.largest_state = float(arguments[self.state_index][row].detach().abs().max())
        raise error
