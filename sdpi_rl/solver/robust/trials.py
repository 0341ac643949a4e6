"""A policy tried on the plant, inside the controller that it will have there."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.policies.controller import Feedback, Safeguards
from sdpi_rl.policies.enforcement import Enforcement
from sdpi_rl.simulation.closed_loop import Policy, Rollout, rollout
from sdpi_rl.simulation.sampled_plant import Draws, SampledPlant
from sdpi_rl.solver.validation import Trial, Validation

_EPISODES = 256
_CONSTRAINED_EPISODES = 500  # a rare violation takes many to find
_MOST_STATES = 8192  # in all the episodes together
_CALIBRATIONS = 2  # the first backoff changes which episodes come near a constraint
_QUANTILE = 0.995  # of the episodes, for how far they overshoot what the controller aims at
_TAIL = 1.35  # times that. If the overshoot is Gaussian, about one episode in 4,000 goes further.


def draw_episodes(plant: SampledPlant, generator: torch.Generator) -> tuple[Tensor, Draws]:
    """Initial states and plants for a trial."""
    problem = plant.problem
    count = _CONSTRAINED_EPISODES if problem.is_constrained else _EPISODES
    count = max(4, min(count, _MOST_STATES // problem.dim))
    return problem.sample_starts(count, generator), plant.draw(count, generator)


def run_on(draws: Draws, policy: Policy, safeguards: Safeguards, starts: Tensor) -> Rollout:
    """The episodes of `policy`'s controller on these plants."""
    plant = draws.plant
    return rollout(plant.problem, Feedback(policy, plant, safeguards).quickened(), starts, plant.dt, plant=draws)


def calibrated_backoff(plant: SampledPlant, policy: Policy, generator: torch.Generator) -> tuple[float, ...]:
    """How far inside each enforced constraint the controller must aim, for the plant itself to stay inside."""
    problem = plant.problem
    rows = Enforcement(problem, plant.dt).rate_rows
    if problem.constraints is None or not rows:
        return ()
    backoff = torch.zeros(len(rows), dtype=torch.float64)
    for _ in range(_CALIBRATIONS):
        starts, draws = draw_episodes(plant, generator)
        run = run_on(draws, policy, Safeguards(tuple(backoff.tolist())), starts)
        t = run.times[1:].repeat_interleave(len(starts))
        values = problem.constraints(t, run.states[1:].flatten(0, 1), run.controls.flatten(0, 1))
        # No backoff helps before the first control has acted, or in an episode that is lost altogether.
        peaks = values.unflatten(0, (-1, len(starts)))[plant.pending :, ~run.diverged][:, :, rows].amax(0).cpu()
        if not len(peaks):
            break
        backoff = (_TAIL * (peaks + backoff).quantile(_QUANTILE, dim=0)).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
    return tuple(backoff.tolist())


class PlantValidation(Validation):
    """Starts and plants that no method trains on. A gap is over the costs of `first` on the model, in `unit`s."""

    suits_value = False

    def __init__(
        self, plant: SampledPlant, safeguards: Safeguards, first: Policy, unit: float, generator: torch.Generator
    ) -> None:
        super().__init__(plant.problem, plant.dt, generator, None, 1)
        self.starts, self._draws = draw_episodes(plant, generator)
        self.unit = unit
        self._safeguards = safeguards
        self._model_costs = super().roll_out(first).costs
        self._last: tuple[Policy, Trial] | None = None

    def roll_out(self, policy: Policy) -> Rollout:
        return run_on(self._draws, policy, self._safeguards, self.starts)

    def trial(self, policy: Policy) -> Trial:
        if self._last is None or self._last[0] is not policy:
            run = self.roll_out(policy)
            excess = (run.costs - self._model_costs)[~run.diverged & self._model_costs.isfinite()]
            self._last = policy, Trial(self, run, float(excess.mean()) / self.unit)
        return self._last[1]
