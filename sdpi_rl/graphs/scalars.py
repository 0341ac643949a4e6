"""A CasADi expression as a list of scalar operations, so that some of them can be replaced."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca

# A call is a table's look-up.
_STEPPING = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_FLOOR, ca.OP_CALL}


@dataclass(frozen=True, eq=False)
class Node:
    """One operation, and its value in the expression as it was given."""

    operation: int
    operands: tuple[Node, ...]
    exact: ca.SX
    has_slope: bool  # False where the variables change it only in steps, as they do an index, or not at all
    table: ca.Function | None = None

    def applied(self, operands: Sequence[ca.SX]) -> ca.SX:
        """The same operation on other operands."""
        if self.table is not None:
            return self.table(*operands)
        if len(operands) == 2:
            return ca.SX.binary(self.operation, *operands)
        return ca.SX.unary(self.operation, *operands) if operands else self.exact


class Scalars:
    """The operations of a column `expression` of the symbols `inputs`, each after its operands."""

    def __init__(self, expression: ca.SX, inputs: ca.SX, variables: ca.SX) -> None:
        function = ca.Function("scalars", [inputs], [ca.cse(ca.densify(expression))])
        values = function.instructions_sx()
        slots: dict[int, Node] = {}
        self.nodes: list[Node] = []
        results: dict[int, Node] = {}
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            sources = function.instruction_input(k)
            places = function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                results[places[1]] = slots[sources[0]]
                continue
            if operation == ca.OP_INPUT:
                node = Node(operation, (), inputs[sources[1]], ca.depends_on(variables, inputs[sources[1]]))
            elif operation == ca.OP_CONST:
                node = Node(operation, (), values[k], False)
            elif operation == ca.OP_CALL:
                node = Node(operation, (slots[sources[0]],), values[k].get_output(0), False, values[k].which_function())
            else:
                operands = tuple(slots[source] for source in sources)
                has_slope = operation not in _STEPPING and any(operand.has_slope for operand in operands)
                node = Node(operation, operands, values[k], has_slope)
            slots[places[0]] = node
            self.nodes.append(node)
        self.results = [results[row] for row in sorted(results)]

    def rewritten(self, rule: Callable[[Node, list[ca.SX]], ca.SX]) -> list[ca.SX]:
        """The expression's rows, with `rule(node, its rewritten operands)` in the place of each node."""
        values: dict[Node, ca.SX] = {}
        for node in self.nodes:
            values[node] = rule(node, [values[operand] for operand in node.operands])
        return [values[node] for node in self.results]
