"""The law and its controller as C99 that needs only libm, and allocates nothing."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.atomic_files import replacing
from sdpi_rl.export.checks import ClosedLoop, require_close_controls
from sdpi_rl.export.header import header
from sdpi_rl.export.names import c_name
from sdpi_rl.graphs.arrays import interpreted
from sdpi_rl.graphs.c import Function, Unit, load
from sdpi_rl.graphs.graph import TraceError
from sdpi_rl.policies.controller import Feedback
from sdpi_rl.policies.lowered import Lowered, as_deployed, check_points, float32_forms
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.solver.result import Result

_MOST_COMPILED = 1_000_000  # numbers in tables. More keep a compiler busy for long, so NumPy runs the formula instead.

_LAW = """
void {name}({real} t, const {real} *x, {real} *u) {{
  {real} w[{law.work}];
  {law.name}(&t, x, u, w);
}}
"""
_CONTROLLER = """
void {name}_reset({name}_memory *m) {{
  for (long i = 0; i < {size}; i++) m->state[i] = {initial}[i];
  for (long i = 0; i < {NAME}_CONTROLS; i++) m->u[i] = {idle}[i];
  m->steps = 0;
}}

int {name}_step({name}_memory *m, const {real} *y, {real} *u) {{
  {real} next[{step.size}]; /* the control, the memory, and whether the estimate is outside the region */
  {real} w[{step.work}];
  const {real} t = ({real})m->steps * {NAME}_DT;
  int is_read = 1;
  int is_sound = 1;
  for (long i = 0; i < {NAME}_READINGS + {NAME}_PARAMETERS; i++) is_read = is_read && isfinite(y[i]);
  {step.name}(m->state, &t, y, next, w);
  for (long i = 0; i < {step.size}; i++) is_sound = is_sound && isfinite(next[i]);
  if (is_sound) {{
    for (long i = 0; i < {NAME}_CONTROLS; i++) m->u[i] = next[i];
    for (long i = 0; i < {size}; i++) m->state[i] = next[{NAME}_CONTROLS + i];
  }}
  for (long i = 0; i < {NAME}_CONTROLS; i++) u[i] = m->u[i];
  if (m->steps + 1 != 0) m->steps++; /* the clock stops rather than start again */
  if (!is_read || !is_sound) return 2;
  return next[{step.size} - 1] != 0 ? 1 : 0;
}}
"""


@dataclass(frozen=True)
class _File:
    """`functions` do the arithmetic of the law, and then of the controller's step."""

    unit: Unit
    header: str
    body: str
    functions: list[Function]

    def pieces(self) -> Iterator[str]:
        """The source. It repeats the header, so that it compiles alone."""
        yield self.header + "\n"
        yield from self.unit.pieces(self.body)


def write_c(result: Result, feedback: Feedback, precision: str, path: Path) -> None:
    """Write `path` and its header, with the first form of the policy that passes the checks."""
    loop = ClosedLoop(feedback, result.solution.model.device)
    forms = float32_forms(result.policy) if precision == "float32" else [result.policy]
    for form in forms:
        try:
            file = _checked(result, feedback, form, Unit(c_name(path), precision), loop)
            break
        except TraceError:
            if form is forms[-1]:
                raise
    with replacing(path) as source_file, replacing(path.with_suffix(".h")) as header_file:
        with source_file.open("w", encoding="ascii") as source:
            source.writelines(file.pieces())
        header_file.write_text(file.header, encoding="ascii")


def _checked(result: Result, feedback: Feedback, form: Policy, unit: Unit, loop: ClosedLoop) -> _File:
    """The file, with `form` in the policy's place."""
    problem = result.problem
    unknown = feedback.plant.unknown
    points = check_points(problem, result.solution.region, result.solution.model.device, unknown)
    parts = [Lowered.at(as_deployed(form, problem, unknown), points, as_deployed(result.policy, problem, unknown))]
    try:
        parts.append(Lowered.at(_step(result, feedback, form), loop.points, _step(result, feedback, result.policy)))
    except TraceError as error:
        if unit.precision == "float32" or feedback.plant.plant.faults:
            raise
        warnings.warn(f"Only the law is exported, and not its controller, because {error}.", stacklevel=2)

    file = _file(unit, result, feedback, *parts)
    runs = _runnable(file, parts)
    for part, run in zip(parts, runs):
        require_close_controls(problem, part, run(*part.inputs), unit.precision)
    if unit.precision == "float32":
        loop.require_as_good(runs[1])
    return file


def _step(result: Result, feedback: Feedback, law: Policy) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """`feedback.step` around `law`, as one row: the control, the memory, and whether the estimate is outside."""
    feedback = copy.copy(feedback)
    feedback.law = law
    low, high = (torch.tensor(end, device=result.solution.model.device) for end in result.known_states)

    def step(memory: Tensor, t: Tensor, y: Tensor) -> Tensor:
        memory, u = feedback.step(memory, t, y)
        x = feedback.estimate(memory)
        is_outside = ((x < low) | (x > high)).any(1, keepdim=True)
        return torch.cat([u, memory, is_outside.to(u)], 1)

    return step


def _file(
    unit: Unit, result: Result, feedback: Feedback, lowered_law: Lowered, lowered_step: Lowered | None = None
) -> _File:
    words = {"name": unit.prefix, "NAME": unit.prefix.upper(), "real": unit.real}
    law = Function(unit, f"{unit.prefix}_formula", lowered_law.program, ["t", "x"])
    body = f"\n{law}{_LAW.format(**words, law=law)}"
    size = len(feedback.initial)
    step = None
    if lowered_step is not None:
        step = Function(unit, f"{unit.prefix}_step_formula", lowered_step.program, ["memory", "t", "y"])
        tables = {"initial": unit.table(feedback.initial.numpy()), "idle": unit.table(feedback.plant.idle.numpy())}
        body += f"\n{step}{_CONTROLLER.format(**words, **tables, step=step, size=size)}"
    declarations = header(unit, feedback.plant, result.solution.region, law, step, size)
    return _File(unit, declarations, body, [law] if step is None else [law, step])


def _runnable(file: _File, parts: list[Lowered]) -> list[Callable[..., np.ndarray]]:
    """The file's own functions where it can be compiled here, and otherwise their formulas in the same precision."""
    if file.unit.size <= _MOST_COMPILED:
        try:
            return load("".join(file.pieces()), file.unit, file.functions)
        except FileNotFoundError:
            pass
        except OSError as error:
            warnings.warn(f"The file could not be run here, so only its formula is checked. {error}", stacklevel=2)
    return [interpreted(part.program, file.unit.precision) for part in parts]
