"""What a certificate says in words: its equation, its assumptions, and its advice."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.problem import Box
from sdpi_rl.scheme.envelope import largest_speeds
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.tube_training import sufficient_envelope
from sdpi_rl.theory.certificates.candidate import Candidate
from sdpi_rl.theory.certificates.envelope import TOLERANCE

_REMEDIES = {
    "initial": "W does not start from the terminal cost; on a grid, use a smaller h.",
    "residual": "Train for longer, with a larger network, or with a larger h if the value has a kink. "
    "SDPI(certifiable=True) spends its samples where this bound looks.",
    "extrapolation": "Some controls exit the region where W was trained. SDPI(certifiable=True) trains wherever any "
    "control can go; a smaller domain or a shorter horizon helps too.",
    "envelope": "The drift exceeds 2N where some controls lead, so W solves another problem there. "
    "SDPI(certifiable=True) chooses a sufficient N if h and N are left out.",
    "model": "Give the model more transitions, or less noisy ones. Then train with SDPI(certifiable=True).",
    "exit": "W is poor, or a function is undefined, where the chain can reach. SDPI(certifiable=True) trains on a "
    "region large enough; a smaller h narrows that region, and state_limits keep the functions defined.",
}


def _entries(values: Tensor) -> str:
    if (values == values[0]).all():
        return f"{values[0]:.4g}"
    return (
        f"[{', '.join(f'{z:.4g}' for z in values)}]"
        if len(values) <= 6
        else f"{values.min():.4g} to {values.max():.4g}"
    )


def describe(equation: Equation) -> str:
    """The equation's h and N."""
    return f"h={_entries(equation.h)}, N={_entries(equation.N)}"


def drift(equation: Equation, region: Box, proved_tail: float | None) -> str:
    """Whether the bound is about the user's own drift. A proof shows that on a tube left with `proved_tail`."""
    if proved_tail is not None:
        return (
            f"The drift is the problem's own: |f_i| <= 2 N_i is proved, to a relative {TOLERANCE:.0e}, on a tube that "
            f"no policy leaves with probability above {proved_tail:.0e}. Beyond that tube it is held within 2N."
        )
    speeds = largest_speeds(equation.problem, region, torch.Generator(equation.N.device).manual_seed(0))
    found = "Samples found no such place in the region."
    if not (speeds <= 2 * equation.N * (1 + TOLERANCE)).all():
        found = f"That happens in the region's box, which needs N={_entries(speeds.maximum(2 * equation.N) / 2)}."
    return f"Where |f_i| would exceed 2 N_i, the drift is shifted back within it. {found}"


def withheld(equation: Equation) -> str:
    """Why a proof was not given, and which N would allow one."""
    h = float(equation.h.max())
    N = sufficient_envelope(equation.problem, equation.N, lambda N: h)
    if N is None:
        remedy = "No N does at this h, since a larger one widens the tubes again. Use a smaller h, domain or horizon."
    elif torch.equal(N, equation.N.cpu()):
        remedy = "Samples show no excess, so a larger N or max_seconds may do."
    else:
        remedy = f"N={_entries(N)} would do, by samples."
    return (
        "Not verified: |f| <= 2N could not be proved wherever the controls can lead, so a proof would be about a "
        f"clipped drift and not the problem's. {remedy} SDPI(certifiable=True) chooses h and N if they are left out."
    )


def assumptions(candidate: Candidate, costs_box: Box, tail: float, verified: bool) -> tuple[str, ...]:
    """What else is taken for granted. Costs were examined on `costs_box`, which is left with chance `tail`."""
    problem = candidate.equation.problem
    listed = [
        f"Outside {costs_box} the costs are held within the range they have on it. No policy takes the chain there "
        f"with probability above {tail:.0e}.",
        "The dynamics and the running cost are continuous in the control.",
    ]
    if problem.periodic:
        listed.append("Along a periodic coordinate, W and the problem are their values over the domain's one period.")
    if problem.state_limits is not None:
        listed.append("Past the state limits the functions keep their values at the wall, and no drift points outward.")
    if candidate.drift_error is not None:
        listed.append(
            "The true drift, extended to stay within 2N, is within the model's largest held-out error of it at every "
            "state in the region and every control, also where there were no data. The costs are taken as exact."
        )
    listed.append(
        "W and the problem are their recorded operations in exact arithmetic, with constants as float64 computes them. "
        "Arithmetic follows IEEE 754, and NumPy's elementary functions err by under 100 units in the last place."
        if verified
        else "No supremum exceeds its largest sample. A narrow defect can break this; verify=True cannot miss one."
    )
    return tuple(listed)


def advice(candidate: Candidate, terms: dict[str, float], vacuous: bool, finished: bool) -> str:
    """The term to blame for a vacuous certificate with its remedy, and whatever else the reader must not miss."""
    parts = []
    if vacuous:
        blamed = max(terms, key=terms.__getitem__)
        parts.append(f"The {blamed} term is to blame. {_REMEDIES[blamed]}")
        if math.isinf(terms[blamed]):
            parts.append("It is infinite because W or a function of the problem is, or may be, NaN or unbounded there.")
    if not candidate.actor.is_greedy:
        parts.append("The policy that acts is not greedy for W, so this bound says nothing of its cost.")
    if not finished:
        parts.append("The search ran out of time or memory. A larger max_seconds may tighten the bound.")
    if candidate.diagnosis:
        parts.append(f"Training did not converge: {candidate.diagnosis}")
    return " ".join(parts)
