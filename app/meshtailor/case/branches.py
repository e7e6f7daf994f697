"""Taking a formula apart: its smooth branches, the equations of its contours, and its steep functions."""

import math
from collections.abc import Iterator
from itertools import product

from meshtailor.program import COMPARISONS, Program

#: A step with more smooth branches than this is left whole.
MOST_BRANCHES = 64


def smooth_branches(program: Program, result: int) -> list[int]:
    """Steps without a switch, of which one equals the result at each point."""
    found: dict[int, list[int]] = {}
    for position in program.needed([result]):
        operation, *operands = program.steps[position]
        if operation in ("number", "input"):
            options = [position]
        elif operation in COMPARISONS:
            options = [program.zero, program.one]
        elif operation in ("where", "min", "max"):
            options = [*found[operands[-2]], *found[operands[-1]]]
        elif operation == "abs":
            options = [*found[operands[0]], *(program.apply("neg", each) for each in found[operands[0]])]
        else:
            distinct = list(dict.fromkeys(operands))
            choices = (dict(zip(distinct, each, strict=True)) for each in product(*map(found.get, distinct)))  # type: ignore[arg-type]
            options = [program.apply(operation, *map(choice.__getitem__, operands)) for choice in choices]
        options = list(dict.fromkeys(options))
        found[position] = options if len(options) <= MOST_BRANCHES else [position]
    return found[result]


def contours(program: Program, result: int, height: float) -> list[int]:
    """Smooth steps whose zeros hold all the points where the result passes this height.

    Outer functions are undone, so the two faces of the film (x − a)² < w² become x − (a ± w).
    """
    pending, levels = [(branch, height) for branch in smooth_branches(program, result)], []
    while pending:
        position, value = pending.pop()
        if not math.isfinite(value) or program.value(position) is not None:
            continue
        if (inner := _undone(program, position, value)) is None:
            levels.append(program.apply("-", position, program.number(value)))
        else:
            pending += inner
    return list(dict.fromkeys(levels))


def _undone(program: Program, position: int, c: float) -> list[tuple[int, float]] | None:
    """The equations (operand, value) that are equivalent to step = c, if there are such."""
    operation, *operands = program.steps[position]
    if operation == "input":
        return None
    u, v = operands[0], operands[-1]
    values: list[float]
    try:
        match operation, program.value(u), program.value(v):
            case "neg", _, _:
                values = [-c]
            case "+" | "-" | "*" | "/", None, float(b):
                values = [c - b if operation == "+" else c + b if operation == "-" else c * b]
                values = [c / b] if operation == "*" else values
            case "+" | "-" | "*", float(a), _:
                return [(v, c - a if operation == "+" else a - c if operation == "-" else c / a)]
            case "*" | "/", _, _ if c == 0:
                return [(u, 0.0), (v, 0.0)]
            case "/", float(a), _:
                return [(v, a / c)]
            case "*", _, _ if u == v:
                values = [math.sqrt(c), -math.sqrt(c)]
            case "**", None, float(n):
                root = math.pow(abs(c), 1 / n)
                values = [root, -root] if n.is_integer() else [root]
            case "sqrt", _, _:
                values = [c * c] if c >= 0 else []
            case "cosh", _, _:
                values = [math.acosh(c), -math.acosh(c)]
            case "exp" | "log" | "tanh" | "atan", _, _:
                values = [
                    {"exp": math.log, "log": math.exp, "tanh": math.atanh, "atan": math.tan}[operation](c)
                ]
            case _:
                return None
    except (ArithmeticError, ValueError):  # the function never takes that value
        values = []
    return [(u, value) for value in values]


def anchored(program: Program, result: int, dim: int) -> int:
    """The result with every choice made at another point, the anchor, whose inputs are dim to 2 dim − 1.

    That continues the branch in use at the anchor smoothly across its switches.
    """
    do, here, there = program.apply, dict[int, int](), dict[int, int]()
    for position in program.needed([result]):
        operation, *operands = program.steps[position]
        if operation in ("number", "input"):
            here[position] = position
            there[position] = program.input(operands[0] + dim) if operation == "input" else position
            continue
        own, deciding = [here[i] for i in operands], [there[i] for i in operands]
        there[position] = do(operation, *deciding)
        if operation in COMPARISONS or operation == "sign":
            here[position] = there[position]
        elif operation == "where":
            here[position] = do("where", deciding[0], *own[1:])
        elif operation in ("min", "max"):
            here[position] = do("where", do("<=" if operation == "min" else ">=", *deciding), *own)
        elif operation == "abs":
            here[position] = do("*", do("sign", *deciding), *own)
        elif operation == "atan2":
            turn = do("-", do("atan2", *own), there[position])
            here[position] = do("+", there[position], do("atan2", do("sin", turn), do("cos", turn)))
        else:
            here[position] = do(operation, *own)
    return here[result]


def switching_steps(program: Program, result: int) -> list[int]:
    """The program's switches, and the axes along which atan2 has its cut and the cut's end."""
    steps = [program.steps[position] for position in program.needed([result])]
    return [*program.switches(result), *(axis for step in steps if step[0] == "atan2" for axis in step[1:])]


def steep_steps(program: Program, result: int) -> Iterator[int]:
    """The steps that can turn a gentle argument into a narrow peak or front."""
    for position in program.needed([result]):
        operation, *operands = program.steps[position]
        if operation in ("exp", "tanh", "atan", "**"):
            yield position
        pending = operands[1:] if operation == "/" else []
        while pending:
            if program.steps[factor := pending.pop()][0] == "*":
                pending += set(program.steps[factor][1:])
            elif program.value(factor) is None:
                yield program.apply("/", program.one, factor)
