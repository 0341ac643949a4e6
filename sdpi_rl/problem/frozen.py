"""A problem that stays as it is, whatever its author rebinds or edits afterwards."""

from __future__ import annotations

import contextlib
import copy
import hashlib
import inspect
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from sdpi_rl.graphs.graph import Graph, TraceError, agree, trace
from sdpi_rl.graphs.lowering import to_program
from sdpi_rl.graphs.replay import Replay
from sdpi_rl.graphs.sizing import STATES
from sdpi_rl.problem.definition import Definition
from sdpi_rl.problem.functions import BatchedFunction

_SETS = ("controls", "typical_controls", "domain", "state_limits", "constraint_box", "target_box", "parameters")
_CHECKED = 64  # points at which a record is compared with its function, and a live function with its past
_MOST_CHECKED_NUMBERS = 2**14  # fewer points on a long chain, so that the comparison stays cheap
_ROUNDING = 1e-12

_Problem = TypeVar("_Problem", bound=Definition)


class ChangedProblemError(ValueError):
    """A function that an agent still has to call is no longer what it was trained on."""


def _numbers_read(function: Callable[..., Any]) -> dict[str, Any]:
    """The plain numbers that a function reads from outside itself, by name."""
    with contextlib.suppress(TypeError, ValueError):
        read = inspect.getclosurevars(function)
        return {name: z for name, z in {**read.globals, **read.nonlocals}.items() if isinstance(z, numbers.Real)}
    return {}


class _Watched:
    """A user's function that must still be called: it cannot be recorded, or it serves a chain of any length."""

    def __init__(self, live: BatchedFunction, examples: tuple[Tensor, ...], record: Replay | TraceError) -> None:
        self.live = live
        self.examples = examples
        self.record = record
        self.answers = self._ask()
        self.numbers = _numbers_read(live.function)

    def _ask(self) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            return self.live.unwrapped(*(example.clone() for example in self.examples))

    def __call__(self, *arguments: Tensor) -> Any:
        i = self.live.state_index
        if arguments[i].shape[1] != self.examples[i].shape[1]:
            return self.live.function(*arguments)
        return self.record(*arguments) if isinstance(self.record, Replay) else self.live.unwrapped(*arguments)

    def require_unchanged(self) -> None:
        if agree(self._ask(), self.answers, _ROUNDING):
            return
        now = _numbers_read(self.live.function)
        changes = [f" {name} was {z} and is {now.get(name)}." for name, z in self.numbers.items() if now.get(name) != z]
        why = f"{self.record}" if isinstance(self.record, TraceError) else "a record holds one length of a chain"
        raise ChangedProblemError(
            f"{self.live.name} has changed since the agent was trained on it.{''.join(changes)} The agent has no copy "
            f"of its own, because {why}. Undo the change, or train again."
        )


def _fixed(function: BatchedFunction, examples: tuple[Tensor, ...], is_chain: bool) -> Callable[..., Any]:
    source = function.function
    i = function.state_index
    if isinstance(source, Replay) or (isinstance(source, Graph) and is_chain):
        return source
    if isinstance(source, _Watched) and source.examples[i].shape == examples[i].shape:
        return source
    few = [example[:STATES].clone() for example in examples]
    record: Replay | TraceError
    if isinstance(source, Graph):
        source(*few)  # which keeps a graph from a file within the limit on memory
        record = Replay(source, few)
    else:
        try:
            record = Replay(trace(function.unwrapped, examples), few)
        except TraceError as error:
            record = TraceError(str(error))  # without the frames that it was raised in
    fixed = record if isinstance(record, Replay) and not is_chain else _Watched(function, examples, record)
    if hasattr(source, "report"):  # a learned model's
        vars(fixed)["report"] = source.report
    return fixed


def _examples(problem: Definition) -> tuple[Tensor, Tensor, Tensor]:
    count = max(STATES, min(_CHECKED, _MOST_CHECKED_NUMBERS // problem.dim))
    return problem.probe(count, problem.around(problem.domain, 2), torch.Generator().manual_seed(0))


@torch.inference_mode(False)
@torch.no_grad()
def frozen(problem: _Problem) -> _Problem:
    """A copy of a joined problem that replays records of its functions. See `require_unchanged` for the others."""
    if problem.dynamics.strict:
        return frozen(problem.lenient).strict()
    other = problem.altered(**copy.deepcopy({name: getattr(problem, name) for name in _SETS}))
    examples = _examples(problem)
    for name, function in problem.functions.items():
        own = copy.copy(function)
        own.admit = other.admit
        if problem.origin is None:  # a built-in problem's functions read nothing of the user's
            own.function = _fixed(function, function.own(*examples), problem.structure is not None)
            own.promoted = own.promoted and own.function is function.function
        setattr(other, name, own)
    other.record_key = problem.record_key or _record_key(other)
    return other


def _record_key(problem: Definition) -> str | None:
    """A digest of the records that the problem replays, or None if it calls a function of the user's."""
    if problem.origin is not None:
        return problem.origin[0]
    digest = hashlib.sha256()
    for function in problem.functions.values():
        if not isinstance(function.function, Replay):
            return None
        graph = function.function.graph
        digest.update(repr((graph.nodes, graph.output)).encode())
        for constant in graph.constants:
            digest.update(constant.contiguous().numpy().data)
    return digest.hexdigest()


def require_unchanged(problem: Definition, at_any_length: bool = False) -> None:
    """Raise `ChangedProblemError` if a frozen problem calls a user's function that now gives other values.

    It costs nothing where every function was recorded, and otherwise one call of each that was not.
    """
    for function in problem.functions.values():
        watched = function.function
        if isinstance(watched, _Watched) and (at_any_length or isinstance(watched.record, TraceError)):
            watched.require_unchanged()


def unsaveable(problem: Definition) -> str | None:
    """What an agent trained on this joined problem will not be able to do, as a warning. None if nothing."""
    examples = _examples(problem)
    reasons = []
    for name, function in frozen(problem).functions.items():
        record = function.function.record if isinstance(function.function, _Watched) else function.function
        if isinstance(record, TraceError):
            return (
                f"{name} cannot be recorded, because {record}. The agent will train and act, but it cannot be "
                "exported, and loading it will need the environment."
            )
        if isinstance(record, Replay):
            inputs = [example[:STATES].clone() for example in function.own(*examples)]
            try:
                Graph.from_record(*record.graph.to_record(name))(*inputs)
            except TraceError as error:
                return f"{name} is too large to be loaded from a file: {error}."
            try:
                to_program(record.graph, [example.shape[1:] for example in inputs])
            except TraceError as error:
                reasons.append(f"{name} uses {error}")
    return f"{' and '.join(reasons)}, which can be saved but not exported." if reasons else None
