"""Problems on an interval, written as in a case file."""

import numpy as np

from meshtailor.adapt.interval.loop import adapt_interval
from meshtailor.adapt.settings import Refinement
from meshtailor.case.expression import Scope, parse
from meshtailor.fields import ZERO, Stack
from meshtailor.interval.meshes import uniform_mesh
from meshtailor.problem import Diffusion, Dirichlet, Exact, Neumann, Output, Robin

LEFT, RIGHT = frozenset({1}), frozenset({2})
ENERGY = Output("energy", "energy")
FRONT = "(1 - x)*(atan({0}*(x - 4/9)) + atan({0}*4/9))"


def field(text):
    return parse(str(text), Scope(coordinates=("x",)))


def problem_of(exact=None, *, a=1, b=None, c=None, f=None, left="exact", right="exact", degree=1):
    """The problem and its Exact. An end is a value, ("flux", g), ("robin", coefficient, ambient) or None."""
    u = None if exact is None else field(exact)
    a, b, c = (None if text is None else field(text) for text in (a, b, c))
    ends = {"dirichlet": [], "neumann": [], "robin": []}
    for labels, end in ((LEFT, left), (RIGHT, right)):
        if isinstance(end, tuple):
            key, kind = ("neumann", Neumann) if end[0] == "flux" else ("robin", Robin)
            ends[key].append(kind("end", labels, *map(field, end[1:])))
        elif end is not None:
            ends["dirichlet"].append(Dirichlet("end", labels, (u or ZERO) if end == "exact" else field(end)))
    if f is None and u is not None:
        slope = u.derivative(0)
        load = {"source": (b or ZERO) * slope + (c or ZERO) * u, "source_flux": Stack([a * slope])}
    else:
        load = {"source": field(f or 0)}
    ends = {key: tuple(conditions) for key, conditions in ends.items()}
    problem = Diffusion(conductivity=a, velocity=b and Stack([b]), reaction=c, degree=degree, **load, **ends)
    return problem, u and Exact(u)


def adapted(case, tolerance, method="hp", cells=10, bounds=(0.0, 1.0), **settings):
    """The outcome, and its true error if the case has an exact solution."""
    problem, exact = case
    refinement = Refinement(method=method, tolerance=tolerance, **settings)
    outcome = adapt_interval(uniform_mesh(bounds, cells), problem, refinement)
    return outcome, outcome.solution.errors(exact).get("true_error", np.nan) if exact else np.nan
