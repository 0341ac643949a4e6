"""What rollouts of the present policy show: where it goes, and what it really costs from there."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.solver.evaluation.fits import Visits, least_cost
from sdpi_rl.solver.policy_iteration.exploration import NoisyPaths, quiet_paths
from sdpi_rl.solver.solution import Solution

_OVERRUN = 0.5  # a path is cut once it has cost this share more than was predicted
_MOST_VISITS = 40_000  # kept from one set of rollouts, to bound the memory
_MOST_NUMBERS = 2_000_000  # in all of them together
_CHEAP = 0.1  # the quantile of the cost at which a path counts as cheap
_OF_CHEAP = 0.2  # of that cost: the least scale, since an untrained V may be near 0
_UNJUDGED = 4  # times the overrun, allowed over steps beyond the trained times to go
_BELOW_FLOOR = 0.1  # of the scale: a V this far below its floor is wrong, and its paths say nothing of the region
_MOST_CORRECTION = 2  # times the overrun, so that one runaway path does not pull the anchors up


def read_paths(solution: Solution, paths: NoisyPaths, trained: float, generator: torch.Generator) -> Visits:
    """Draw points from `paths`. The realised cost is V plus the later temporal differences, which leaves noise out."""
    problem = solution.problem
    model = solution.model
    (tau, x, moved, cost, inside) = paths
    next_tau = torch.cat([tau[1:], 0 * tau[:1]])
    dt = tau - next_tau
    reach = float(tau.max())
    cost = cost * (problem.discount * (problem.horizon - tau)).exp()  # in present terms, as V is
    worth = (problem.discount * (tau - tau[0])).exp()
    least_rate = float((cost / dt)[inside].min())
    least_terminal = float(problem.terminal_cost(x[inside]).min())

    def floor(tau: Tensor, terminal: float = least_terminal) -> Tensor:
        return least_cost(least_rate, terminal, problem.discount, tau)

    def height(tau: Tensor, x: Tensor) -> Tensor:
        """V above its floor."""
        known = tau.clamp(max=trained)
        return model.values(known.flatten(), x.flatten(0, 1)).view(tau.shape) - floor(known)

    unclipped = height(tau, x)
    after = height(next_tau, moved).clamp(min=0) * (-problem.discount * dt).exp()
    before = unclipped.clamp(min=0)
    cost = (cost - floor(dt, 0.0)) * inside
    # Nothing is known beyond the leash, and a value that is too low there would draw the policy out.
    leaves = inside & ~torch.cat([inside[1:], inside[-1:]])
    surprise = (cost + after.where(~leaves, after.maximum(before[0])) - before) * inside * worth
    # Steps beyond `trained` are expected to cost more than V says, so they are not judged.
    judged = surprise * (tau <= trained)
    is_full = tau[0] == reach
    predicted = before[0] + (surprise - judged).sum(0).clamp(-before[0], before[0])
    scale = max(float(predicted[is_full].mean()), _OF_CHEAP * float(cost.sum(0)[is_full].quantile(_CHEAP)))
    scale = scale or model.frame.gain

    # A poor policy runs away. Following it would spend the network on states that no good policy visits, and the
    # region would grow without end.
    allowed = _OVERRUN * (scale + before[0])
    overrun = (judged.cumsum(0) - judged > allowed) | (surprise.cumsum(0) - surprise > _UNJUDGED * allowed + scale)
    alive = inside & (overrun.cumsum(0) == 0)
    is_sound = (alive == inside).all(0) & (unclipped.where(inside, 0.0).amin(0) > -_BELOW_FLOOR * scale)
    later = (surprise * alive).flip(0).cumsum(0).flip(0) / worth
    realised = before + later.clamp(-before, _MOST_CORRECTION * allowed)
    outcome = (before[0] + surprise.sum(0)).maximum((cost * worth).sum(0))[: quiet_paths(len(is_full))]

    # By time, distance and cost alike: most of the time is spent at rest, where little is to be learned.
    center = beside(problem.domain.center, x)
    unit = beside(solution.region.half_width, x).clamp(min=1e-300)
    distance = ((problem.wrap(moved - x + center) - center) / unit).norm(dim=2)
    measures = torch.stack([dt, distance, cost.clamp(min=0)]).mul(alive).flatten(1)
    chances = (measures / measures.sum(1, keepdim=True).clamp(min=1e-300)).sum(0)
    kept = torch.multinomial(chances, min(_MOST_VISITS, _MOST_NUMBERS // problem.dim), True, generator=generator)

    def drawn(part: Tensor) -> Tensor:
        return part.flatten(0, 1)[kept]

    return Visits(
        drawn(tau),
        drawn(x),
        drawn(realised + floor(tau)),
        torch.cat([drawn(x)[drawn(is_sound.expand_as(tau))], moved[leaves & is_sound]]),
        scale,
        trained,
        least_terminal,
        least_rate,
        survival=float(alive[-1].double().mean()),
        trial_cost=float(outcome.mean() + floor(tau.max())),
        discount=problem.discount,
    )
