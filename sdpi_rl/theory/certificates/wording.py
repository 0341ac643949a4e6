"""What a certificate says in words: its equation, its assumptions, and its advice."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.problem import Box
from sdpi_rl.scheme.envelope import largest_speeds
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.theory.certificates.candidate import Candidate

_REMEDIES = {
    "initial": "W does not start from the terminal cost; on a grid, use a smaller h.",
    "residual": "Train for longer, with a larger network, or with a larger h if the value has a kink. "
    "SDPI(certifiable=True) spends its samples where this bound looks.",
    "extrapolation": "Some controls exit the region where W was trained. SDPI(certifiable=True) trains wherever any "
    "control can go; a smaller domain or a shorter horizon helps too.",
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


def assumptions(candidate: Candidate, region: Box, costs_box: Box, tail: float, verified: bool) -> tuple[str, ...]:
    """What the certificate takes for granted. Costs were examined on `costs_box`, which is left with chance `tail`."""
    equation, problem = candidate.equation, candidate.equation.problem
    speeds = largest_speeds(problem, region, torch.Generator(equation.N.device).manual_seed(0))
    active = not (speeds <= 2 * equation.N * (1 + 1e-9)).all()
    listed = [
        "The equation is the solver's: where |f_i| would exceed 2 N_i, the drift is shifted back within it. "
        + ("That happens in part of the region." if active else "Samples found no such place in the region."),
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
    if not finished:
        parts.append("The search ran out of time or memory. The bound holds, and a larger max_seconds may tighten it.")
    if candidate.diagnosis:
        parts.append(f"Training did not converge: {candidate.diagnosis}")
    return " ".join(parts)
