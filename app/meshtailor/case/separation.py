"""An expression in position and random parameters θ, as a sum Σ cⱼ(θ) fⱼ(x) where that is possible."""

from collections.abc import Mapping

import numpy as np

from meshtailor.case import branches
from meshtailor.case.expression import Scope, parse
from meshtailor.fields import Floats

MOST_TERMS = 64


class Separation:
    """`varying` names the parameters that make up θ."""

    def __init__(self, text: str, parameters: Mapping[str, float], varying: frozenset[str]) -> None:
        formula = parse(text, Scope(parameters, inputs=varying))
        self._program, self._result = formula.program, formula.result
        #: The steps that give the cⱼ, or None if there is no such sum.
        self.terms = self._separated()

    def coefficients(self, values: Mapping[str, Floats], count: int) -> Floats:
        """The cⱼ of so many samples: (count, terms)."""
        assert self.terms
        return np.column_stack(
            [each + np.zeros(count) for each in self._program.evaluate(self.terms, values.__getitem__)]
        )

    @property
    def is_switched(self) -> bool:
        """Whether it has a jump or a kink in θ."""
        return any(self._depends(level)[0] for level in self._program.switches(self._result))

    @property
    def moves_a_jump(self) -> bool:
        switches = self._program.switches(self._result)
        return any(jumps and all(self._depends(level)) for level, jumps in switches.items())

    @property
    def moves_a_peak(self) -> bool:
        return any(all(self._depends(step)) for step in branches.steep_steps(self._program, self._result))

    def _depends(self, step: int) -> tuple[bool, bool]:
        """Whether it does on θ, and on position."""
        steps = (self._program.steps[at] for at in self._program.needed([step]))
        kinds = {isinstance(each[1], str) for each in steps if each[0] == "input"}
        return True in kinds, False in kinds

    def _separated(self) -> list[int] | None:
        program = self._program
        terms: dict[int, list[int] | None] = {}
        for at in program.needed([self._result]):
            is_random, is_spatial = self._depends(at)
            if not (is_random and is_spatial):
                terms[at] = [at] if is_random else [program.one] * (at != program.zero)
                continue
            operation, *operands = program.steps[at]
            match operation, *(terms[each] for each in operands):
                case "neg", list(only):
                    found = only
                case "+" | "-", list(left), list(right):
                    found = left + right
                case "where", [program.one] | [], list(left), list(right):
                    found = left + right
                case "where", [_], list(left), list(right) if not self._depends(operands[0])[1]:
                    found = [program.apply("where", operands[0], each, program.zero) for each in left]
                    found += [program.apply("where", operands[0], program.zero, each) for each in right]
                case ("*", list(left), list(right)) | ("/", list(left), [_] as right):
                    found = [program.apply(operation, a, b) for a in left for b in right]
                case _:
                    found = []
            terms[at] = list(dict.fromkeys(found)) if 0 < len(found) <= MOST_TERMS else None
        return terms[self._result]
