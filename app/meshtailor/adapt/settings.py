"""What the user asks of adaptivity."""

from dataclasses import dataclass
from typing import Literal

from meshtailor.errors import InputError
from meshtailor.problem import Exact, Output
from meshtailor.solution import OutputError


@dataclass(frozen=True, kw_only=True)
class Refinement:
    """Settings of h, p and hp adaptivity. None leaves a choice to the method.

    `steps` is Novotny's number of design steps for `hp-design`, and otherwise the most refinement
    steps to take. At least one of `tolerance` and `steps` is given.
    """

    method: Literal["h", "p", "hp", "hp-design", "hp-feedback"] = "hp"
    tolerance: float | None = None
    #: The outputs whose relative errors the tolerance limits. With none, it limits the error in the norm.
    goals: tuple[Output, ...] = ()
    #: An error of a goal that is small enough whatever its value.
    absolute_tolerance: float = 0.0
    #: Whether only that is asked for. The `tolerance` is then just the unit that errors are measured in.
    is_absolute: bool = False
    #: Whether the program chose all this. A missed tolerance is then no failure.
    is_automatic: bool = False
    steps: int | None = None
    max_dofs: int = 2_000_000
    max_degree: int | None = None
    singular_points: tuple[tuple[float, ...], ...] = ()
    #: Steers by the true error in place of the estimate. Set only for `error = "exact"`.
    steer_by: Exact | None = None
    gamma: float = 0.4
    theta: float = 0.5
    uniform_degree: bool = False
    lower_degrees: bool = False
    #: `hp-feedback` only: "paper" steers by Gui and Babuška's computable indicator.
    indicator: Literal["auto", "paper"] = "auto"

    def relative_error(self, goal: OutputError) -> float:
        """A goal's error, in the measure of the tolerance."""
        if self.is_automatic and goal.is_negligible:
            return 0.0
        size = self.absolute_tolerance / self.tolerance if self.tolerance else 0.0
        return goal.error / size if self.is_absolute else goal.relative(size)


@dataclass(frozen=True, kw_only=True)
class Motion:
    """Settings of r-adaptivity. `max_stretch` is h_max / H; None leaves it to the indicator."""

    indicator: Literal["auto", "paper", "mean", "reference", "optimize"] = "auto"
    max_stretch: float | None = None
    #: Gradient steps of `optimize`.
    steps: int | None = None


def check_two_phase(motion: Motion) -> None:
    if motion.indicator != "auto":
        raise InputError(
            f'adapt.indicator = "{motion.indicator}" needs a smooth material; leave it out, and the '
            "nodes move onto the interfaces of a two-phase one"
        )
