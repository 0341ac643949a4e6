"""Fit several kinds of model step by step, and rank them by their errors on held-out steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sdpi_rl.dynamics.ensemble import Ensemble, fit_ensemble
from sdpi_rl.dynamics.library import Form
from sdpi_rl.dynamics.noise import averaged
from sdpi_rl.dynamics.samples import Samples, Source
from sdpi_rl.dynamics.sparse_fit import fit_sparse
from sdpi_rl.dynamics.terms import SparseSum

KINDS = ("auto", "sparse", "neural")
GOOD_ENOUGH = 1e-3  # a held-out error, relative to the rates, that no other model needs to beat
_LONGEST_WINDOW = 25  # steps: an average over more would hide the model's own errors too
# What each complication must gain, in log error. A network cannot be read, a nonlinear control needs a search at
# every action, and a dependence on time can mimic almost anything.
_FOR_NETWORK = 0.05
_FOR_NONLINEAR = 0.15
_FOR_TIME = 0.4
_FOR_BEND_IN_STEP_TEST = math.log(2)  # for each term: on a single pass, any lag looks like a bend
_WORTH_A_NETWORK = 0.03  # a held-out error above which even networks of a form that nothing hints at are tried


@dataclass(frozen=True)
class Candidate:
    """A fitted model, and the root mean square of its held-out error relative to that of each rate."""

    regressor: SparseSum | Ensemble
    form: Form
    errors: np.ndarray
    doubt: float = 0.0  # added to the score

    @property
    def name(self) -> str:
        family = "sparse library" if isinstance(self.regressor, SparseSum) else "neural ensemble"
        if (extra := self.form.extra_states) is not None:
            return f"{'linear' if self.form.linear else 'nonlinear'} state-space model with {extra} extra state(s)"
        if self.form.linear:
            return "linear model"
        in_u = {1: "affine", 2: "quadratic", None: "nonlinear"}[self.form.control_degree]
        return f"{family}, {in_u} in u{', time-varying' * self.form.timed}"

    @property
    def score(self) -> float:
        """The log of the error, plus what each complication must gain to be worth having."""
        handicap = _FOR_NETWORK * isinstance(self.regressor, Ensemble) + _FOR_TIME * self.form.timed
        total = np.log(self.errors + GOOD_ENOUGH).sum() / math.sqrt(len(self.errors))
        return float(total) + self.doubt + handicap + _FOR_NONLINEAR * (self.form.control_degree is None)


def noise_window(samples: Samples, regressor: SparseSum | Ensemble) -> int:
    """How many steps to average an error over, so that it shows the model and not the measurement noise."""
    errors = samples.errors(regressor)
    window = 1.0
    relative = errors.std(1) / (samples.mean_of(regressor).std(1) + 1e-100)
    for outputs, weighting in samples.weightings(regressor):
        window = max(window, min(100 * relative[outputs].max(), 1 + 3 * math.sqrt(weighting.ratio)))
    return min(_LONGEST_WINDOW, int(window))


def _leaves_a_pattern(source: Source, regressor: SparseSum | Ensemble) -> bool:
    """Whether nearby samples have like errors. If not, the errors are noise, which no model can remove."""
    from scipy.spatial import KDTree

    samples = source.limited(4_000).samples(regressor)
    errors = samples.errors(regressor)
    z = samples.middle.numpy()
    chance = np.full(len(errors), max(0.1, 4.5 / math.sqrt(errors.shape[1])))
    for outputs, weighting in samples.weightings(regressor):
        errors[outputs] = weighting(errors[outputs])
        chance[outputs] += 0.15 * bool(weighting.ratio)  # noise moves a sample and its error together
    points = ((z - z.mean(1, keepdims=True)) / (z.std(1, keepdims=True) + 1e-100)).T
    untimed = [variable.kind != "time" for variable in source.layout.variables]
    for where in (points, points[:, untimed]):
        nearby = errors[:, KDTree(where).query(where, k=7)[1][:, 1:]].mean(2)
        size = np.linalg.norm(errors, axis=1) * np.linalg.norm(nearby, axis=1) + 1e-300
        if ((errors * nearby).sum(1) / size > chance).any():
            return True
    return False


def step_errors(source: Source, regressor: SparseSum | Ensemble, window: int) -> np.ndarray:
    """The error of each rate relative to its size, in averages over `window` steps."""
    samples = source.samples(regressor)
    errors, rates = (
        np.sqrt(np.square(averaged(values, samples.dt, samples.linked, window)).mean(1))
        for values in (samples.errors(regressor), samples.targets)
    )
    return np.nan_to_num(errors / (rates + 1e-100), nan=np.inf)


def _time_predicts(training: Source, form: Form, untimed: Candidate, window: int) -> bool:
    """Whether a model of this timed form, fitted without the last fifth of the data, predicts it the better.

    Between its data a formula in time can mimic anything, a missing state above all.
    """
    cut = 4 * len(training.data) // 5
    earlier, later = (replace(training, data=training.data.take(rows)) for rows in (slice(cut), slice(cut, None)))
    timed = replace(untimed, regressor=fit_sparse(earlier, form, untimed.regressor), form=form)
    scores = [
        replace(each, errors=step_errors(later.limited(20_000), each.regressor, window)).score
        for each in (timed, untimed)
    ]
    return scores[0] < scores[1]


def compare_models(
    training: Source, held_out: Source, first: SparseSum, plain: Form, kind: str, seed: int, may_use_time: bool = True
) -> list[Candidate]:
    """The candidates that were worth fitting, best first. `first` is the sparse fit of the `plain` form."""
    held_out = held_out.limited(50_000)
    window = noise_window(training.limited(20_000).samples(first), first)
    candidates: list[Candidate] = []

    def enter(regressor: SparseSum | Ensemble, form: Form, doubt: float = 0.0) -> None:
        candidates.append(Candidate(regressor, form, step_errors(held_out, regressor, window), doubt))
        candidates.sort(key=lambda candidate: candidate.score)
        candidates[:] = [
            c for k, c in enumerate(candidates) if c.name not in [better.name for better in candidates[:k]]
        ]

    def unsettled() -> bool:
        best = candidates[0]
        return best.errors.max() > GOOD_ENOUGH and _leaves_a_pattern(training, best.regressor)

    enter(first, plain)
    if plain.linear:
        plain = replace(plain, linear=False)
        bent = fit_sparse(training, plain, first)
        enter(bent, plain, 1e-6 + _FOR_BEND_IN_STEP_TEST * int(bent.curved.sum()))
        if kind != "neural":
            return candidates
    controls = training.data.controls[:5_000]
    # On no more than m + 1 values, as with discrete actions, every function of u is affine.
    few = len(np.unique(controls, axis=0)) <= controls.shape[1] + 1 and plain.control_degree == 1
    general = plain if few else replace(plain, control_degree=None)
    timed = False
    if general != plain and candidates[0].errors.max() > GOOD_ENOUGH:
        enter(fit_sparse(training, general, candidates[0].regressor), general)
    untimed = candidates[0]
    may_use_time = may_use_time and np.ptp(training.data.times) > 0
    for form in dict.fromkeys(replace(each, timed=True) for each in (plain, general)):
        if may_use_time and unsettled() and _time_predicts(training, form, untimed, window):
            enter(fit_sparse(training, form, candidates[0].regressor), form)
            timed = True
    if candidates[0].form != plain:  # the richer form may have won only by starting from a better guide
        enter(fit_sparse(training, plain, candidates[0].regressor), plain)
    guide = candidates[0]
    if kind == "neural":
        candidates.clear()
    for form in [] if kind == "sparse" else _network_forms(plain, general, guide.form, timed):
        # Networks are slow to fit: a richer form needs a hint from the sparse fits, or a large error.
        hinted = form in (plain, guide.form) or (form == general and plain.control_degree != 1)
        if not candidates or ((hinted or candidates[0].errors.max() > _WORTH_A_NETWORK) and unsettled()):
            enter(fit_ensemble(training, form, guide.regressor, seed), form)
    return candidates


def _network_forms(plain: Form, general: Form, best: Form, time_matters: bool) -> list[Form]:
    """Simplest first. A network is affine in u or wholly nonlinear, never quadratic."""
    timed = replace(best if best.control_degree == 1 else general, timed=True)
    return list(dict.fromkeys([plain] * (plain.control_degree == 1) + [general] + [timed] * time_matters))
