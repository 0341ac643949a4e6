"""The header of an exported law: its declarations, and what each input and output means."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from sdpi_rl.graphs.c import Function, Unit
from sdpi_rl.policies.lowered import told
from sdpi_rl.problem import Ball, Box, Finite
from sdpi_rl.simulation.sampled_plant import SampledPlant

_MOST_LISTED = 64  # coordinates that get a line each

_HEADER = """\
/* A feedback law written by sdpi-rl. It uses no heap, and any number of threads may call it. */
#ifndef {NAME}_H
#define {NAME}_H
{guard}
#define {NAME}_STATES {states}
#define {NAME}_PARAMETERS {parameters}
#define {NAME}_CONTROLS {controls}
#define {NAME}_READINGS {readings}
#define {NAME}_DT {dt}

#ifdef __cplusplus
extern "C" {{
#endif

{notes}
void {name}({real} t, const {real} *x, {real} *u);
{controller}
#ifdef __cplusplus
}}
#endif

#endif
"""
_GUARD = """
#if defined(__DBL_MANT_DIG__) && __DBL_MANT_DIG__ < 53
#error "This law needs a 64-bit double. Export it again with precision float32."
#endif
typedef char {name}_needs_a_64_bit_double[sizeof(double) > sizeof(float) ? 1 : -1];
"""
_CONTROLLER = """
/* What the controller remembers. Keep one for each plant. */
typedef struct {{
  {real} state[{size}]; /* it starts with the estimate of the state and of all the parameters */
  {real} u[{NAME}_CONTROLS]; /* the last good control */
  unsigned long steps; /* since the reset */
}} {name}_memory;

/* Start an episode at t = 0. Call it before the first step. */
void {name}_reset({name}_memory *m);

{notes}
int {name}_step({name}_memory *m, const {real} *y, {real} *u);
"""


def header(unit: Unit, plant: SampledPlant, region: Box, law: Function, step: Function | None, memory: int) -> str:
    """The header for `law`, and for a controller with `memory` numbers if there is a `step`."""
    problem = plant.problem
    words = {"name": unit.prefix, "NAME": unit.prefix.upper(), "real": unit.real}
    controller = ""
    if step is not None:
        notes = _comment([*_step_notes(plant, region), _stack(unit, step.work + step.size)])
        controller = _CONTROLLER.format(**words, size=memory, notes=notes)
    return _HEADER.format(
        **words,
        guard=_GUARD.format(**words) if unit.real == "double" else "",
        states=problem.moving,
        parameters=len(plant.known),
        controls=problem.controls.dim,
        readings=plant.readings,
        dt=unit.number(plant.dt),
        notes=_comment([*_law_notes(plant, region), _stack(unit, law.work)]),
        controller=controller,
    )


def _law_notes(plant: SampledPlant, region: Box) -> list[str]:
    problem = plant.problem
    time = "ignored" if problem.is_endless else f"the time from the start, held to [0, {problem.horizon:g}]"
    return [
        f"The control for the true state, in the problem's own units, to be held for {plant.dt:g}. Nothing is checked.",
        f"  t: {time}",
        *_listed("x", _states(plant, region, told(problem, plant.unknown))),
        *_controls(plant),
    ]


def _step_notes(plant: SampledPlant, region: Box) -> list[str]:
    problem = plant.problem
    if plant.sensors is None:
        readings = _states(plant, region, range(problem.moving))
    else:
        readings = [f"column {i} of the plant's sensors" for i in range(plant.readings)]
    for i, noise in enumerate(plant.sensor_noise.tolist()):
        readings[i] += f", with noise of {noise:g}" if noise else ""
    delay = f" It allows for a delay of {plant.plant.delay:g} before u acts." if plant.plant.delay else ""
    return [
        f"The whole controller. Call it once every {plant.dt:g}.{delay}",
        *_listed("y", readings + _states(plant, region, plant.known)),
        "  u: as above",
        "It returns",
        "  0: all is well.",
        "  1: the estimate is outside the trained region. u is within its limits, but may be poor.",
        "  2: a reading is not finite, or led to a number that is not. u is the last good control.",
        "     If a loss lasts for more than one step, a Kalman filter steers on without that reading.",
    ]


def _states(plant: SampledPlant, region: Box, coordinates: Sequence[int]) -> list[str]:
    problem = plant.problem
    meanings = []
    for i in coordinates:
        kind = ", a parameter" if i >= problem.moving else ""
        limits = f"trained on [{region.low[i]:.6g}, {region.high[i]:.6g}]"
        if i in problem.periodic:
            limits = f"of period {problem.period[i]:.6g}"
        meanings.append(f"{_plain(problem.state_names[i])}{kind}, {limits}")
    return meanings


def _controls(plant: SampledPlant) -> list[str]:
    controls = plant.problem.controls
    ends = zip(plant.problem.control_names, controls.bounds.low.tolist(), controls.bounds.high.tolist())
    lines = _listed("u", [f"{_plain(name)}, within [{low:.6g}, {high:.6g}]" for name, low, high in ends])
    if isinstance(controls, Ball):
        lines.append(f"  The norm of u is at most {controls.radius:g}.")
    if isinstance(controls, Finite):
        lines.append(f"  u is one of the problem's {len(controls.points)} controls.")
    return lines


def _listed(array: str, meanings: list[str]) -> list[str]:
    lines = [f"  {array}[{i}]: {meaning}" for i, meaning in enumerate(meanings)]
    return lines if len(lines) <= _MOST_LISTED else [*lines[:4], "  and so on, to", lines[-1]]


def _plain(name: str) -> str:
    """A user's name, with nothing that could end a comment."""
    return re.sub(r"[^\w \[\]().+-]", "_", name, flags=re.ASCII)


def _stack(unit: Unit, numbers: int) -> str:
    return f"Its arrays take {numbers * (4 if unit.real == 'float' else 8):,} bytes of stack."


def _comment(lines: list[str]) -> str:
    wrapped = [part for line in lines for part in textwrap.wrap(line, 100)]
    return "/* " + "\n * ".join(wrapped) + "\n */"
