"""The mean of a few small networks, for dynamics that no short formula describes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.layout import Variable
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.samples import Regressor, Samples, Source
from sdpi_rl.dynamics.terms import Factor, Term, Terms

_MEMBERS, _WIDTH = 3, 24  # small, since the solver calls the model millions of times
_SAMPLES = 3_000  # each L-BFGS iteration reads them all
_PASSES, _ITERATIONS = 3, 200  # each pass places the middles of the steps with the pass before


class Ensemble:
    """Each member is a linear map plus two tanh layers.

    When f is affine in u the networks do not see u: they give a drift, and one gain for each control.
    """

    def __init__(self, variables: Sequence[Variable], samples: Samples, form: Form, seed: int) -> None:
        inputs: list[Term] = []
        gains: list[Term] = [()]
        for k, variable in enumerate(variables):
            if variable.kind == "control" and form.control_degree == 1:
                gains.append((Factor(k),))
            elif variable.period:
                inputs += [(Factor(k, shape, 2 * math.pi / variable.period),) for shape in ("sin", "cos")]
            elif variable.kind != "time" or form.timed:
                inputs.append((Factor(k),))
        self.features = Terms(inputs + gains)
        self.split = len(inputs)
        seen = self.features(samples.middle)
        self.centre = seen.mean(1, keepdim=True)
        spread = seen.std(1, keepdim=True)
        self.centre[self.split] = 0
        self.spread = torch.where(spread > 1e-12 * self.centre.abs(), spread, 1.0)
        self.offset = torch.tensor(samples.targets.mean(1, keepdims=True))
        self.scale = torch.tensor(samples.targets.std(1, keepdims=True) + 1e-100)
        self.outputs, heads = len(self.scale), len(self.scale) * len(gains)
        generator = torch.Generator().manual_seed(seed)
        self.weights: list[Tensor] = []
        for rows, columns, size in ((_WIDTH, self.split, 1), (_WIDTH, _WIDTH, 1), (heads, _WIDTH + self.split, 0)):
            self.weights.append(size * torch.randn(_MEMBERS, rows, columns, generator=generator) / columns**0.5)
            self.weights.append(size * torch.randn(_MEMBERS, rows, 1, generator=generator) / 2)

    def standardised(self, z: Tensor) -> Tensor:
        """Variables (V, n) -> the networks' inputs, then what the gains multiply."""
        return (self.features(z) - self.centre.to(z)) / self.spread.to(z)

    def members(self, features: Tensor) -> Tensor:
        """Each member's standardised outputs, (members, outputs, n)."""
        w1, b1, w2, b2, w3, b3 = (weight.to(features) for weight in self.weights)
        inputs = features[: self.split].expand(_MEMBERS, -1, -1)
        gains = features[self.split :]
        hidden = torch.baddbmm(b2, w2, torch.baddbmm(b1, w1, inputs).tanh()).tanh()
        heads = torch.baddbmm(b3, w3, torch.cat([hidden, inputs], dim=1))
        return (heads.reshape(_MEMBERS, self.outputs, gains.shape[0], -1) * gains).sum(2)

    def __call__(self, z: Tensor) -> Tensor:
        return self.offset.to(z) + self.scale.to(z) * self.members(self.standardised(z)).mean(0)

    def describe(self, variables: Sequence[Variable], outputs: Sequence[str]) -> str:
        """The networks' shape."""
        return f"{', '.join(outputs)} = the mean of {_MEMBERS} networks with two tanh layers of {_WIDTH}"


def _train(model: Ensemble, samples: Samples, guide: Regressor) -> None:
    """L-BFGS on the weighted errors at the middles, where `guide` corrects each step's mean to a point value."""
    labels = samples.errors(guide) + guide(samples.middle).numpy()
    labels = (labels - model.offset.numpy()) / model.scale.numpy()
    features = model.standardised(samples.middle).float()
    groups = samples.weightings(guide)
    sizes = [np.square(weighting(labels[rows])).sum(1, keepdims=True) + 1e-30 for rows, weighting in groups]
    # The decay follows the misfit, so it smooths noisy data and leaves clean data alone.
    misfit = samples.errors(guide) / model.scale.numpy()
    share = sum(float((np.square(w(misfit[rows])).sum(1) / s[:, 0]).sum()) for (rows, w), s in zip(groups, sizes))
    decay = 0.3 * share / labels.size
    optimiser = torch.optim.LBFGS(
        [weight.requires_grad_() for weight in model.weights],
        max_iter=_ITERATIONS,
        history_size=30,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def closure() -> float:
        optimiser.zero_grad()
        predicted = model.members(features)
        errors = predicted.detach().numpy() - labels
        loss = 0.0
        slope = np.empty_like(errors)
        for (rows, weighting), size in zip(groups, sizes):
            for member in range(_MEMBERS):
                whitened = weighting(errors[member, rows])
                loss += float((np.square(whitened) / size).sum())
                slope[member, rows] = 2 * weighting.transposed(whitened / size)
        penalty = decay * torch.stack([weight.square().sum() for weight in model.weights[::2]]).sum()
        # L-BFGS drops curvature pairs below a fixed size, so the loss is scaled up to stay above it.
        (1e4 * ((predicted * torch.from_numpy(slope).float()).sum() + penalty)).backward()
        return 1e4 * (loss + float(penalty.detach()))

    with torch.enable_grad():
        optimiser.step(closure)
    model.weights = [weight.detach() for weight in model.weights]


def fit_ensemble(source: Source, form: Form, guide: Regressor, seed: int) -> Ensemble:
    """Train on a part of the data. `guide` is an earlier model, used until this one is good enough."""
    part = source.limited(_SAMPLES)
    model = Ensemble(source.layout.variables, part.samples(guide), form, seed)
    for _ in range(_PASSES):
        _train(model, part.samples(guide), guide)
        guide = model
    model.weights = [weight.double() for weight in model.weights]
    return model
