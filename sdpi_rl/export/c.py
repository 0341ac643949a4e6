"""The feedback law as C99 that needs only libm and allocates nothing. CasADi writes the arithmetic."""

from __future__ import annotations

import math
import re
import textwrap
from pathlib import Path

import casadi

from sdpi_rl.atomic_files import replacing
from sdpi_rl.policies.lowered import Lowered
from sdpi_rl.problem import Problem

_MOST_STACK = 32_768  # bytes of working memory. More might overflow a control task's stack, and is made static.
_MOST_NAMED = 64  # coordinates in the header
_TAKEN = {  # by C, and by its library
    *dir(math),
    *"""abs auto break case char const continue default do double else enum exit extern float fmax fmin for free goto
    if inline int long main register restrict return round short signed sizeof static struct switch time typedef union
    unsigned void volatile while y0 y1""".split(),  # noqa: SIM905
}

_HEADER = """\
/* A feedback law written by sdpi-rl.
 *
{notes}
 */
#ifndef {upper}_H
#define {upper}_H

#define {upper}_STATES {states}
#define {upper}_PARAMETERS {parameters}
#define {upper}_CONTROLS {controls}

#ifdef __cplusplus
extern "C" {{
#endif

void {name}(double t, const double *x, double *u);

#ifdef __cplusplus
}}
#endif

#endif
"""
_ENTRY = """
void {name}(double t, const double *x, double *u) {{
  {storage}casadi_real w[{reals}];
  {storage}casadi_int iw[{integers}];
  {storage}const casadi_real *arg[{arguments}];
  {storage}casadi_real *res[{results}];
  arg[0] = &t;
  arg[1] = x;
  res[0] = u;
  {name}_body(arg, res, iw, w, 0);
}}
"""


def c_name(path: Path) -> str:
    """The function's name: the file's, made an identifier."""
    name = re.sub(r"\W+", "_", path.stem, flags=re.ASCII).strip("_")
    name = re.sub(r"_+", "_", name)
    return name if name[:1].isalpha() and name not in _TAKEN else f"law_{name}".rstrip("_")


def _listed(names: tuple[str, ...]) -> str:
    """Users' names, with nothing that could end a comment."""
    if len(names) > _MOST_NAMED:
        return f"{len(names)} numbers"
    return ", ".join(re.sub(r"[^\w \[\]().+-]", "_", name, flags=re.ASCII) for name in names)


def _notes(problem: Problem, dt: float, size: int) -> str:
    parameters = problem.state_names[problem.moving :]
    time = "ignored." if problem.is_endless else f"the time from the start, held to [0, {problem.horizon:g}]."
    memory = "of stack" if size <= _MOST_STACK else "of static memory, so one thread at a time may call it"
    lines = [
        f"t: {time}",
        f"x: {_listed(problem.state_names[: problem.moving])}"
        + (f"; then the parameters, {_listed(parameters)}." if parameters else "."),
        f"u: {_listed(problem.control_names)}.",
        f"It was trained to be called every {dt:g} in t. It works in {size:,} bytes {memory}.",
    ]
    return "\n".join(textwrap.fill(line, 100, initial_indent=" * ", subsequent_indent=" *    ") for line in lines)


def write_c(lowered: Lowered, problem: Problem, dt: float, path: Path) -> None:
    """Write `path` and its header."""
    name = c_name(path)
    function = lowered.to_casadi(f"{name}_body")
    generator = casadi.CodeGenerator(name, {"casadi_int": "int", "with_export": False, "avoid_stack": True})
    generator.add(function)
    sizes = {"arguments": function.sz_arg(), "results": function.sz_res(), "integers": function.sz_iw()}
    sizes = {key: max(1, size) for key, size in (sizes | {"reals": function.sz_w()}).items()}
    size = 8 * sum(sizes.values())
    entry = _ENTRY.format(name=name, storage="" if size <= _MOST_STACK else "static ", **sizes)
    header = _HEADER.format(
        notes=_notes(problem, dt, size),
        name=name,
        upper=name.upper(),
        states=problem.moving,
        parameters=problem.dim - problem.moving,
        controls=problem.controls.dim,
    )
    with replacing(path) as source, replacing(path.with_suffix(".h")) as declarations:
        source.write_text(header + "\n" + generator.dump() + entry)
        declarations.write_text(header)
