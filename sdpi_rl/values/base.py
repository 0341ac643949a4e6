"""What value models share: V = g + offset tau + gate(tau) (gain F + b(tau) g), so that V = g at tau = 0 exactly."""

from __future__ import annotations

import copy
import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.scheme.stencil import MOST_VALUES, Differences, Stencil, TerminalDifferences
from sdpi_rl.values.clock import Clock, StillClock, Times
from sdpi_rl.values.correction import Correction, Raised, raised


@dataclass(frozen=True)
class Frame:
    """The units in which a model sees states and costs. On a chain they are those of one site."""

    center: tuple[float, ...]
    half_width: tuple[float, ...]
    gain: float  # the size of V - g
    terminal_center: float
    terminal_spread: float
    offset: float  # the running cost's floor
    time_scale: float  # over which the state changes
    layer: float  # over which V can change, next to the horizon
    floor: float | None = None  # if given, gain F is replaced by floor + gain (exp(F) - 1)


@dataclass(frozen=True)
class Shape:
    """A model's size."""

    hidden: tuple[int, ...] = (20, 20, 20)
    polynomials: int = 6
    radius: int = 1
    terminal_feature: bool = True
    dtype: str = "float32"


class ValueModel(ABC):
    """A value function with one flat float64 parameter vector `theta`: first b's coefficients, then F's."""

    kind: ClassVar[str]
    theta: Tensor

    def __init__(self, problem: Problem, shape: Shape, frame: Frame, device: torch.device) -> None:
        self.shape = shape
        self.frame = frame
        self.device = device
        self.dtype: torch.dtype = getattr(torch, shape.dtype)
        slow = (frame.time_scale * problem.duration) ** 0.5 / 2
        self.clock = (StillClock if problem.is_endless else Clock)(
            problem.duration, frame.layer, slow, shape.polynomials, device
        )
        self.multiples = shape.polynomials * shape.terminal_feature
        self.bind(problem)

    def bind(self, problem: Problem) -> None:
        """Set up everything that depends on the problem's length or on the frame."""
        self.problem = problem
        self.terminal = TerminalDifferences(problem)
        self.sites = problem.dim // len(self.frame.center)
        self.center, self.half_width = (
            torch.tensor(values, dtype=torch.float64, device=self.device).repeat(self.sites)
            for values in (self.frame.center, self.frame.half_width)
        )

    @abstractmethod
    def _initial(self, generator: torch.Generator) -> Tensor:
        """F's initial parameters."""

    @abstractmethod
    def _correction(self, tau: Tensor, x: Tensor, g: Tensor, time_features: Tensor, basis: Tensor) -> Tensor:
        """F for S states at each of B times: x (S, B, d), g (S, B) -> (S, B)."""

    @abstractmethod
    def on_stencils(self, tau: Tensor, x: Tensor, h: Tensor, times: Times, g: Differences) -> Correction:
        """F prepared on a batch of stencils."""

    def inherited(self, narrow: Self, generator: torch.Generator) -> Tensor:
        """F's parameters for the same function as `narrow`, a model of this kind with narrower layers."""
        return narrow.theta[narrow.multiples :]

    def _reframed(self, frame: Frame) -> Tensor | None:
        """F's parameters for the same function in another frame, or None when the model cannot convert them."""
        return None

    @property
    def numbers_per_point(self) -> int:
        """About how many numbers one stencil holds in its widest tensor."""
        return 32 * self.problem.dim

    def initialise(self, generator: torch.Generator) -> Self:
        """The model with random parameters. V starts near g + offset tau."""
        rest = self._initial(generator)
        return self.with_theta(torch.cat([rest.new_zeros(self.multiples), rest]))

    def widened(self, hidden: tuple[int, ...], generator: torch.Generator) -> Self:
        """The same function, with wider layers."""
        wide = self._rebound(self.problem, shape=dataclasses.replace(self.shape, hidden=hidden))
        return wide.with_theta(torch.cat([self.theta[: self.multiples], wide.inherited(self, generator)]))

    def _rebound(self, problem: Problem, shape: Shape | None = None, frame: Frame | None = None) -> Self:
        other = copy.copy(self)
        other.shape = shape or self.shape
        other.frame = frame or self.frame
        other.bind(problem)
        return other

    def on(self, problem: Problem) -> Self:
        """The same parameters for the same problem, a refitted one, or a chain of another length."""
        return self if problem is self.problem else self._rebound(problem)

    def with_theta(self, theta: Tensor) -> Self:
        """The same model with other parameters."""
        other = copy.copy(self)
        other.theta = theta
        return other

    def in_frame(self, frame: Frame) -> Self:
        """The same parameters in a frame with another gain, offset or floor, which is another function."""
        other = copy.copy(self)
        other.frame = frame
        return other

    def reframed(self, frame: Frame) -> Self:
        """The same function in better units. The time scale and the offset stay."""
        kept = {name: getattr(self.frame, name) for name in ("offset", "time_scale", "layer", "terminal_center")}
        frame = dataclasses.replace(frame, **kept)
        if (rest := self._reframed(frame)) is None:
            return self
        return self._rebound(self.problem, frame=frame).with_theta(torch.cat([self.theta[: self.multiples], rest]))

    def record(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The model as JSON and tensors."""
        description = {"kind": self.kind, "shape": dataclasses.asdict(self.shape)}
        return description | {"frame": dataclasses.asdict(self.frame)}, {"theta": self.theta}

    def restore(self, description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        """Take the parameters of a `record`."""
        expected = self.initialise(torch.Generator(self.device)).theta.shape
        self.theta = tensors["theta"].to(self.device, torch.float64)
        if self.theta.shape != expected or not self.theta.isfinite().all():
            raise ValueError(f"the value model needs {expected[0]} finite parameters")

    def __call__(self, tau: Tensor, x: Tensor) -> Tensor:
        """V at tau (B,) and x (B, d), in float64."""
        return self._values(tau, x[None])[0] + self.frame.offset * self.sites * tau

    def _values(self, tau: Tensor, x: Tensor) -> Tensor:
        """V less its offset, for S states at each of B times: (B,), (S, B, d) -> (S, B)."""
        gate, features, basis = self.clock.read(tau)
        g = self.problem.terminal_cost(x.flatten(0, 1)).view(x.shape[:2])
        learned = self._correction(tau, x, g, features, basis)
        gain = self.frame.gain
        floor = self.frame.floor
        learned = gain * (learned if floor is None else raised(learned, floor / gain))
        if self.multiples:
            centred = g - self.frame.terminal_center * self.sites
            learned = torch.addcmul(learned, basis @ self.theta[: self.multiples], centred)
        return torch.addcmul(g, gate, learned)

    def _in_blocks(self, tau: Tensor, x: Tensor, saving: int = 1) -> list[tuple[Tensor, Tensor]]:
        """The points in blocks of bounded size, for work that needs 1 / `saving` of a stencil's memory."""
        size = max(3, saving * MOST_VALUES // self.numbers_per_point)
        return [(tau, x)] if len(x) <= size else list(zip(tau.split(size), x.split(size)))

    def values(self, tau: Tensor, x: Tensor) -> Tensor:
        """V, in bounded memory."""
        return torch.cat([self(*block) for block in self._in_blocks(tau, x)])

    def stencil(self, tau: Tensor, x: Tensor, h: Tensor) -> Stencil:
        """V on the stencils of shifts h (d,) around B points, in bounded memory."""
        blocks = [Query(self, *block, h).stencil() for block in self._in_blocks(tau, x)]
        value, rate, up, down = (torch.cat([getattr(block, name) for block in blocks]) for name in Differences._fields)
        return Stencil(value, rate, up, down, h)

    def gradient(self, tau: Tensor, x: Tensor, h: Tensor) -> Tensor:
        """The centred differences alone, (B, d): all that the feedback law needs."""
        return self.stencil(tau, x, h).gradient

    def slope(self, tau: Tensor, x: Tensor) -> Tensor:
        """dV/dx by one backward pass, (B, d). Cheaper than `gradient`, and its limit as h shrinks."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(self(tau, x).sum(), x)[0].nan_to_num(0.0, 0.0, 0.0)


class Query:
    """A model on one batch of stencils. It can be evaluated again after the parameters change."""

    def __init__(self, model: ValueModel, tau: Tensor, x: Tensor, h: Tensor) -> None:
        self.model = model
        self.tau = tau
        self.h = h
        self.times = model.clock(tau)
        self.g = model.terminal(x, h)
        self.centred = self.g.value - model.frame.terminal_center * model.sites
        self.correction = model.on_stencils(tau, x, h, self.times, self.g)
        if model.frame.floor is not None:
            self.correction = Raised(self.correction, model.frame.floor / model.frame.gain)

    def stencil(self, theta: Tensor | None = None) -> Stencil:
        """V on the stencils, at the model's parameters or at `theta`."""
        model = self.model
        times = self.times
        g = self.g
        self.theta = theta = model.theta if theta is None else theta
        count = model.multiples
        gain = model.frame.gain
        offset = model.frame.offset * model.sites
        f = self.correction.differences(theta[count:])
        b, b_rate = (basis[:, :count] @ theta[:count] for basis in (times.basis, times.basis_rate))
        learned = gain * f.value + b * self.centred
        on_g = (1 + times.gate * b)[:, None]
        on_f = (gain * times.gate)[:, None]
        return Stencil(
            g.value + offset * self.tau + times.gate * learned,
            offset + times.gate_rate * learned + times.gate * (gain * f.rate + b_rate * self.centred),
            on_g * g.up + on_f * f.up,
            on_g * g.down + on_f * f.down,
            self.h,
        )

    def _pulled_back(self, seeds: Differences) -> tuple[Tensor, Differences]:
        """Seeds on V turned into b's columns of the Jacobian, and seeds on F."""
        times = self.times
        gain = self.model.frame.gain
        on_value = seeds.value * times.gate + seeds.rate * times.gate_rate
        on_rate = seeds.rate * times.gate
        up, down = seeds.up * times.gate[:, None], seeds.down * times.gate[:, None]
        on_b = on_value * self.centred + (up * self.g.up + down * self.g.down).sum(1)
        by_b = on_b[:, None] * times.basis + (on_rate * self.centred)[:, None] * times.basis_rate
        return by_b[:, : self.model.multiples], Differences(gain * on_value, gain * on_rate, gain * up, gain * down)

    def jacobian(self, seeds: Differences) -> Tensor:
        """d(seeds . stencil)/dtheta, (B, P), at the parameters of the last `stencil()`."""
        by_b, on_f = self._pulled_back(seeds)
        blocks = self.correction.jacobian(self.theta[self.model.multiples :], on_f)
        return torch.cat([by_b.to(blocks[0]), *blocks], dim=1)

    def pullback(self, seeds: Differences) -> Tensor:
        """The sum of the Jacobian's rows, (P,), without forming it where the model can avoid that."""
        if not hasattr(self.correction, "pullback"):
            return self.jacobian(seeds).sum(0).double()
        by_b, on_f = self._pulled_back(seeds)
        return torch.cat([by_b.sum(0), self.correction.pullback(self.theta[self.model.multiples :], on_f)])
