"""Diffusion problems with known solutions, for the plain and the batched path."""

from dataclasses import replace

import numpy as np

from meshtailor.case.expression import Scope, parse
from meshtailor.fields import Constant, FromCallable, Stack, divergence_of, dot, gradient_of
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Diffusion, Dirichlet, Neumann, Output, Robin

BOTTOM, RIGHT, TOP, LEFT, UPPER_RIGHT, MIDDLE = (frozenset({label}) for label in range(1, 7))
SIDES = BOTTOM | RIGHT | TOP | LEFT | UPPER_RIGHT


def field(text):
    return Stack([field(part) for part in text]) if isinstance(text, list) else parse(str(text), Scope())


def square(cells, diagonal="right", shake=0.0):
    """The unit square with two regions that meet at x = 1/2, and its right side cut at y = 1/2."""
    mesh = rectangle_mesh((0, 0, 1, 1), (cells, cells), diagonal)
    middle = np.flatnonzero(np.isclose(mesh.points[:, 0], 0.5))
    middle = middle[np.argsort(mesh.points[middle, 1])]
    labels = np.where(
        (mesh.edge_labels == 2) & (mesh.points[mesh.edges, 1].mean(axis=1) > 0.5), 5, mesh.edge_labels
    )
    loose = np.abs(mesh.points * 2 - np.round(mesh.points * 2)) > 1e-9
    return replace(
        mesh,
        points=mesh.points + shake / cells * loose * np.random.default_rng(0).uniform(-1, 1, loose.shape),
        regions=1 + (mesh.points[mesh.cells, 0].mean(axis=1) > 0.5),
        edges=np.vstack([mesh.edges, np.column_stack([middle[:-1], middle[1:]])]),
        edge_labels=np.append(labels, np.full(cells, 6)),
        edge_parameters=np.zeros((len(labels) + cells, 2)),
    )


def manufactured(u, degree, weakly=False):
    """A problem on `square` with every term, and the solution u."""
    a, b, c = field([["2 + x", 0.5], [0.25, "1 + y"]]), field([1, "-x"]), field("1 + x")
    flux = dot(a, gradient_of(u, 2))
    source = dot(b, gradient_of(u, 2)) + c * u
    transfer = field("2 + x")
    return Diffusion(
        conductivity=a,
        velocity=b,
        reaction=c,
        source=source if weakly else source - divergence_of(flux),
        source_flux=flux if weakly else None,
        dirichlet=(Dirichlet("held", RIGHT | UPPER_RIGHT | BOTTOM, u),),
        neumann=(Neumann("loaded", LEFT, Constant(-1.0) * flux[0]),),
        robin=(Robin("cooled", TOP, transfer, u + flux[1] / transfer),),
        degree=degree,
    )


OUTPUTS = (
    Output("energy", "energy"),
    Output("point", "point", at=(0.3, 0.6)),
    Output("integral", "integral", regions=frozenset({2})),
    *(
        Output(name, "flux", labels=labels)
        for name, labels in {"bottom": BOTTOM, "upper right": UPPER_RIGHT, "top": TOP, "left": LEFT}.items()
    ),
)


class Waves:
    """Factors exp(t sin(3x + 2y + t)), one for each t."""

    def __init__(self, t):
        self.t = np.array(t, dtype=float)

    def __len__(self):
        return len(self.t)

    def __getitem__(self, index):
        return FromCallable(lambda x: Waves(self.t[[index]]).at_moved(x[None], None)[0], (), 1)

    def at(self, sites):
        return self.at_moved(sites.x[None], sites.regions)

    def at_moved(self, x, regions):
        return np.exp(self.t[:, None] * np.sin(3 * x[:, 0] + 2 * x[:, 1] + self.t[:, None]))


class Slide:
    """Moves the nodes of `square` by up to a tenth of its side, keeping them on its lines."""

    def __init__(self, mesh):
        self.mesh = mesh

    def move(self, factors):
        shift = 0.1 * np.tanh(factors.t)[:, None, None] * np.sin(2 * np.pi * self.mesh.points)
        return self.mesh.points + shift, np.tile(self.mesh.edge_parameters, (len(factors), 1, 1))
