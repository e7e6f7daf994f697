"""Random problems with known answers, for `reliability.py`.

Each is written in coordinates S and T of its own, with sizes near 1. A `Frame` then gives it a position,
a rotation and units. Known outputs are closed forms, or graded Gauss sums of the exact solution.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.random import Generator
from reliability_1d import FAMILIES as INTERVAL_FAMILIES
from reliability_1d import random_case

from meshtailor.case.expression import Scope, parse
from meshtailor.fields import Floats

type Table = dict[str, Any]

SIDES = ["bottom", "right", "top", "left"]


@dataclass
class Known:
    """A case that chooses no discretisation, and the true value of each of its outputs."""

    kind: str
    case: Table
    values: dict[str, float] = field(default_factory=dict)
    #: The text of the mesh file, if it has one.
    geometry: str | None = None

    def output(self, name: str, value: float, **table: Any) -> None:
        self.case.setdefault("outputs", {})[name] = table
        self.values[name] = float(value)


def between(rng: Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def local(text: str | float, s: Any, t: Any, axis: int | None = None) -> Floats:
    """The values of a formula in S and T, or of its derivative along an axis."""
    formula = parse(str(text).replace("S", "x").replace("T", "y"), Scope(coordinates=("x", "y")))
    return (formula if axis is None else formula.derivative(axis))(np.array(np.broadcast_arrays(s, t), float))


def graded_rule(low: float, high: float, foci: Sequence[float] = ()) -> tuple[Floats, Floats]:
    """Gauss points and weights on 24 equal panels, which are halved 20 times towards each focus."""
    steps = (high - low) * 0.5 ** np.arange(5, 25)
    graded = np.add.outer(np.array(foci), [0, *steps, *-steps]).ravel()
    edges = np.union1d(np.linspace(low, high, 25), np.clip(graded, low, high))
    points, weights = leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


class Frame:
    """A random position and rotation, and units of `length`, of the `material` and of the `solution`."""

    def __init__(self, rng: Generator) -> None:
        self.length, self.material = between(rng, 1e-3, 1e3), between(rng, 1e-3, 1e6)
        self.solution = between(rng, 1e-4, 1e2)
        self.origin = (self.length * rng.uniform(-3, 3, 2)).tolist()
        angle = rng.uniform(0, 2 * np.pi) * (rng.random() < 0.8)
        self.cos, self.sin = float(np.cos(angle)), float(np.sin(angle))

    def turned(self, s: float, t: float) -> Floats:
        return np.array([self.cos * s - self.sin * t, self.sin * s + self.cos * t])

    def point(self, s: float, t: float) -> list[float]:
        return (self.origin + self.length * self.turned(s, t)).tolist()

    def scalar(self, text: str | float, unit: float) -> str | float:
        if not isinstance(text, str):
            return float(unit * text)
        x, y = f"(x - {self.origin[0]})", f"(y - {self.origin[1]})"
        cos, sin = self.cos / self.length, self.sin / self.length
        axes = {"S": f"({cos}*{x} + {sin}*{y})", "T": f"({cos}*{y} - {sin}*{x})"}
        return f"{unit}*({re.sub('[ST]', lambda name: axes[name[0]], text)})"

    def vector(self, s: str | float, t: str | float, unit: float) -> list[str | float]:
        rows = ((self.cos, -self.sin), (self.sin, self.cos))
        return [self.scalar(f"{first}*({s}) + {second}*({t})", unit) for first, second in rows]

    def polygon(self, corners: Sequence[Sequence[float]], sides: Sequence[str]) -> Table:
        return {"polygon": [self.point(*corner) for corner in corners], "sides": list(sides)}

    def box(self, low: float, high: float) -> Table:
        """0 < S < 1 and low < T < high."""
        return self.polygon([(0, low), (1, low), (1, high), (0, high)], SIDES)


def diffusion_in_a_box(
    rng: Generator,
    kind: str,
    u: str,
    *,
    a: str | float = 1.0,
    b: float = 0.0,
    c: float = 0.0,
    f: str | float | None = None,
    height: float = 1.0,
    robin: float | None = None,
    foci: tuple[Sequence[float], Sequence[float]] = ((), ()),
    sums: bool = True,
    probe: tuple[float, float] | None = None,
) -> Known:
    """−div(a∇u) + b ∂u/∂S + cu = f on 0 < S < 1, |T| < height / 2, with the exact values at both ends.

    The long sides have those too, or else this `robin` coefficient. Without `f`, the load is derived.
    The integral and the energy are outputs only with `sums`, for which u must be smooth between `foci`.
    """
    frame = Frame(rng)
    length, k, size = frame.length, frame.material, frame.solution
    physics = {"conductivity": frame.scalar(a, k), "exact": frame.scalar(u, size)}
    physics |= {"velocity": (k * b / length * frame.turned(1, 0)).tolist()} if b else {}
    physics |= {"reaction": k * c / length**2} if c else {}
    physics |= {} if f is None else {"source": frame.scalar(f, k * size / length**2)}
    boundary: Table = {name: {"value": physics["exact"]} for name in ("left", "right", "all")}
    if robin is not None:
        boundary["all"] = (
            {"robin": {"coefficient": k * robin / length, "ambient": 0}} if robin else {"flux": 0}
        )
    known = Known(
        kind, {"mesh": frame.box(-height / 2, height / 2), "diffusion": physics, "boundary": boundary}
    )

    # A value near zero would make any relative tolerance a test of patience.
    s, t = rng.uniform(0.02, 0.98, 8), height * rng.uniform(-0.48, 0.48, 8)
    sizes = np.abs(local(u, s, t))
    chosen = np.argmax(sizes >= 0.2 * sizes.max())
    at = probe or (s[chosen], t[chosen])
    known.output("probe", size * local(u, *at), kind="point", at=frame.point(*at))

    (s, ds), (t, dt) = graded_rule(0, 1, foci[0]), graded_rule(-height / 2, height / 2, foci[1])
    fluxes = local(a, 1.0, t) * local(u, 1.0, t, 0)
    if abs(fluxes @ dt) > 0.05 * np.abs(fluxes) @ dt + 1e-6 * height:
        known.output("heat", k * size * fluxes @ dt, kind="flux", boundary="right")
    if sums:
        values, along, across = (local(u, s[:, None], t, axis) for axis in (None, 0, 1))
        if abs(ds @ values @ dt) > 0.05 * ds @ np.abs(values) @ dt:
            known.output("content", size * length**2 * ds @ values @ dt, kind="integral")
        if not b and c >= 0:
            energy = ds @ (local(a, s[:, None], t) * (along**2 + across**2) + c * values**2) @ dt
            energy += (robin or 0) * (ds @ local(u, s[:, None], [-height / 2, height / 2]) ** 2).sum()
            known.output("energy", k * size**2 * energy, kind="energy")
    return known


def thin(rng: Generator) -> Known:
    height, m = between(rng, 5e-4, 0.1), rng.uniform(1, 6)
    if rng.random() < 0.6:
        u = f"cos({m}*T)*cosh({m}*(1.2 - S))"
        return diffusion_in_a_box(rng, "fin", u, f=0.0, height=height, robin=m * np.tan(m * height / 2))
    u = f"sin({2 * m}*S)"
    return diffusion_in_a_box(rng, "strip", u, f=f"{4 * m * m}*{u}", height=height, robin=0.0)


def corner(rng: Generator) -> Known:
    """u = r^λ sin(λθ) in a fan of triangles. It is zero on the first side, and on the last or flat there."""
    frame, opening, mixed = Frame(rng), np.pi * rng.uniform(1.05, 1.95), rng.random() < 0.4
    power = np.pi / opening / (2 if mixed else 1)
    u = f"(S^2 + T^2)^{power / 2}*sin({power}*(atan2(T, S) + {opening / 2}))"
    angles = np.linspace(-opening / 2, opening / 2, 6)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    case = {
        "mesh": frame.polygon([(0, 0), *rim], ["first", *["rim"] * 5, "last"]),
        "diffusion": {"conductivity": frame.material, "source": 0, "exact": frame.scalar(u, frame.solution)},
        "boundary": {
            "rim": {"value": frame.scalar(u, frame.solution)},
            "first": {"value": 0},
            "last": {"flux" if mixed else "value": 0},
        },
    }
    known, flux = Known("mixed corner" if mixed else "corner", case), frame.material * frame.solution
    radius, angle = between(rng, 0.02, 0.7), opening * rng.uniform(-0.4, 0.4)
    at = radius * np.cos(angle), radius * np.sin(angle)
    known.output("probe", frame.solution * local(u, *at), kind="point", at=frame.point(*at))
    known.output("heat", -flux, kind="flux", boundary="first")
    # |∇u|² = λ² r^(2λ − 2), and each triangle reaches to r = cos(half) / cos(θ) from its middle.
    theta, weights = graded_rule(-opening / 10, opening / 10)
    energy = 5 * power / 2 * (np.cos(opening / 10) / np.cos(theta)) ** (2 * power) @ weights
    known.output("energy", flux * frame.solution * energy, kind="energy")
    return known


def contrast(rng: Generator) -> Known:
    ratio, (s, t) = between(rng, 1e-4, 1e4), rng.uniform(-0.15, 0.15, 2) + np.array([0.5, 0])
    if rng.random() < 0.5:
        width = between(rng, 1e-4, 0.2)
        u = f"S + {1 / ratio - 1}*min(max(S - {s}, 0), {width})"
        a = f"where({s} < S < {s + width}, {ratio}, 1)"
        return diffusion_in_a_box(rng, "film", u, a=a, f=0.0, robin=0.0, foci=([s, s + width], []))
    square, r2 = between(rng, 0.01, 0.3) ** 2, f"((S - {s})^2 + (T - {t})^2)"
    u = f"1 + (S - {s})*(1 + {(1 - ratio) / (1 + ratio) * square}/max({r2}, {square}))"
    a, near = f"where({r2} < {square}, {ratio}, 1)", (s + 1.1 * np.sqrt(square), t)
    return diffusion_in_a_box(rng, "inclusion", u, a=a, f=0.0, sums=False, probe=near)


def layer(rng: Generator) -> Known:
    width, m, choice = between(rng, 1e-4, 0.05), rng.uniform(0.5, 3), rng.random()
    if choice < 0.35:
        rate = np.hypot(1 / width, m)
        u, f = f"cos({m}*T)*(1 - exp({rate}*(S - 1)))", f"{rate**2}*cos({m}*T)"
        return diffusion_in_a_box(rng, "reaction layer", u, c=width**-2, f=f, foci=([1], []))
    if choice < 0.7:
        rate = 0.5 / width + np.hypot(0.5 / width, m)
        u, f = f"cos({m}*T)*(S - exp({rate}*(S - 1)))", f"cos({m}*T)*({m * m}*S + {1 / width})"
        return diffusion_in_a_box(rng, "outflow layer", u, b=1 / width, f=f, foci=([1], []))
    s = rng.uniform(0.2, 0.8)
    u = f"cos({m}*T)*(2 + tanh((S - {s})/{max(width, 2e-3)}))"
    return diffusion_in_a_box(rng, "front", u, foci=([s], []))


def wave(rng: Generator) -> Known:
    choice, height = rng.random(), between(rng, 1e-3, 1)
    if choice < 0.35:
        k, angle = between(rng, 5, 40), rng.uniform(0, np.pi)
        u = f"1 + S + {height}*sin({k * np.cos(angle)}*S + {k * np.sin(angle)}*T)"
        return diffusion_in_a_box(rng, "plane wave", u, c=-(k**2), f=f"{-(k**2)}*(1 + S)")
    if choice < 0.7:
        m, n = np.pi * rng.integers(1, 7, 2)
        eigenvalue, mode = m * m + n * n, f"{height}*sin({m}*S)*sin({n}*(T + 0.5))"
        k2 = eigenvalue * (1 + rng.choice([-1, 1]) * between(rng, 1e-4, 1e-2))
        u, f = f"1 + S*T + S + {mode}", f"{eigenvalue - k2}*{mode} - {k2}*(1 + S*T + S)"
        return diffusion_in_a_box(rng, "resonance", u, c=-k2, f=f)
    k, depth = between(rng, 10, 100), rng.uniform(0.3, 0.9)
    u, a = f"S + {depth / k}*sin({k}*S)", f"1/(1 + {depth}*cos({k}*S))"
    return diffusion_in_a_box(rng, "oscillating material", u, a=a, f=0.0, height=0.3, robin=0.0)


def narrow(rng: Generator) -> Known:
    width, s, t = between(rng, 1e-4, 0.03), rng.uniform(0.2, 0.8), rng.uniform(-0.3, 0.3)
    r2 = f"(((S - {s})^2 + (T - {t})^2)/{width**2})"
    if rng.random() < 0.5:
        f = f"{4 / width**2}*(1 - {r2})*exp(-{r2})"
        return diffusion_in_a_box(rng, "peak", f"S + exp(-{r2})", f=f, foci=([s], [t]))
    u, f = (
        f"{-2 * np.log(width)} - log(max({r2}, 1)) + max(1 - {r2}, 0)",
        f"where({r2} < 1, {4 / width**2}, 0)",
    )
    return diffusion_in_a_box(rng, "heater", u, f=f, sums=False)


def _displacement(known: Known, frame: Frame, size: float, u: Sequence[str], at: tuple[float, float]) -> None:
    """The larger component at a point, as an output."""
    moved = size * frame.turned(*(float(local(part, *at)) for part in u))
    axis = int(np.abs(moved).argmax())
    known.output("shift", moved[axis], kind="point", at=frame.point(*at), component="xy"[axis])


def beam(rng: Generator) -> Known:
    """A cantilever in plane stress, from Airy's function sin(α(S − 1)) g(T), g = sinh αT + C T cosh αT.

    C frees the faces from shear. They carry a pressure, and the free end a shear force.
    """
    frame, half, nu = Frame(rng), 0.5 / between(rng, 5, 200), rng.uniform(0, 0.45)
    alpha, size = rng.uniform(0.5, 3), frame.solution * frame.length * 1e-4
    c = -alpha / (1 + alpha * half * np.tanh(alpha * half))

    def g(order: int) -> str:
        odd, even = (f"{name}({alpha}*T)" for name in ("sinh", "cosh")[:: (-1) ** order])
        return f"({alpha**order + order * c * alpha ** (order - 1)}*{odd} + {c * alpha**order}*T*{even})"

    sin, cos = f"sin({alpha}*(S - 1))", f"cos({alpha}*(S - 1))"
    along = f"-{cos}*({g(2)}/{alpha} + {nu * alpha}*{g(0)})"
    across = f"{sin}*({g(3)}/{alpha**2} - {2 + nu}*{g(1)})"
    # A rigid motion brings the root to rest, and level.
    sag, turn = (float(local(across, 0.0, 0.0, axis)) for axis in (None, 0))
    u = f"{along} + {turn}*T", f"{across} - {sag} - {turn}*S"
    stress = frame.material * size / frame.length
    bending, squeeze, shear = f"{sin}*{g(2)}", f"{-(alpha**2)}*{sin}*{g(0)}", f"{-alpha}*{cos}*{g(1)}"
    physics = {"young": frame.material, "poisson": nu, "plane": "stress", "body_force": [0, 0]}
    case = {
        "mesh": frame.box(-half, half),
        "elasticity": physics | {"exact": frame.vector(*u, size)},
        "boundary": {
            "left": {"displacement": frame.vector(*u, size)},
            "right": {"traction": frame.vector(0, shear, stress)},
            "all": {"pressure": frame.scalar(squeeze, -stress)},
        },
    }
    known, at = Known("cantilever", case), (rng.uniform(0.1, 0.7), half * rng.choice([-1, 0.6, 1]))
    _displacement(known, frame, size, u, (1.0, 0.0))
    ss, tt, st = (local(part, *at) for part in (bending, squeeze, shear))
    von_mises = stress * np.sqrt(ss**2 - ss * tt + tt**2 + 3 * st**2)
    known.output("stress", von_mises, kind="point", at=frame.point(*at), component="von_mises")
    return known


def bush(rng: Generator) -> Known:
    """Lamé's rings in plane strain, one of steel and one of rubber, swollen and twisted from inside.

    In each, u_r = A r + B / r and u_θ = C r + D / r. The outside is held.
    """
    frame, middle = Frame(rng), rng.uniform(0.5, 0.9)
    radii, size = [middle * rng.uniform(0.4, 0.9), middle, 1.0], frame.solution * frame.length * 1e-4
    names = rng.permutation(["steel", "rubber"]).tolist()
    young = {"steel": 1.0, "rubber": between(rng, 1e-5, 1e-3)}
    poisson = {"steel": 0.3, "rubber": 0.5 - between(rng, 1e-4, 1e-2)}
    mu = [young[name] / (2 + 2 * poisson[name]) for name in names]
    lam = [2 * m * poisson[name] / (1 - 2 * poisson[name]) for m, name in zip(mu, names, strict=True)]

    def constants(stresses: Callable[[int, float], list[float]], load: float) -> Floats:
        """(A, B) or (C, D) by ring, from the stress inside, continuity, and the held outside."""
        rows = [
            [*stresses(0, radii[0]), 0, 0],
            [middle, 1 / middle, -middle, -1 / middle],
            [*stresses(0, middle), *-np.array(stresses(1, middle))],
            [0, 0, 1, 1],
        ]
        return np.linalg.solve(rows, [load, 0, 0, 0]).reshape(2, 2)

    pressure = young["rubber"]
    twist = pressure * between(rng, 1e-3, 1)
    radial = constants(lambda ring, r: [2 * (lam[ring] + mu[ring]), -2 * mu[ring] / r**2], -pressure)
    hoop = constants(lambda ring, r: [0, -2 * mu[ring] / r**2], -twist)
    fields = {}
    for name, (a, b), (c, d) in zip(names, radial, hoop, strict=True):
        swell, turn = f"({a} + {b}/(S^2 + T^2))", f"({c} + {d}/(S^2 + T^2))"
        fields[name] = f"{swell}*S - {turn}*T", f"{swell}*T + {turn}*S"
    stress = frame.material * size / frame.length
    inside = frame.vector(f"{pressure}*S - {twist}*T", f"{pressure}*T + {twist}*S", stress / radii[0])
    physics = {
        "young": {name: frame.material * value for name, value in young.items()},
        "poisson": poisson,
        "body_force": [0, 0],
        "exact": {name: frame.vector(*u, size) for name, u in fields.items()},
    }
    boundary = {"inside": {"traction": inside}, "outside": {"displacement": [0, 0]}}
    case = {"mesh": {"file": "bush.geo"}, "elasticity": physics, "boundary": boundary}
    known = Known(f"{names[0]} in {names[1]}", case, geometry=_rings(frame, radii, names))

    for ring, name in enumerate(names):
        r, angle = radii[ring] + rng.uniform(0.1, 0.9) * (radii[ring + 1] - radii[ring]), rng.uniform(0, 7)
        at, (a, b), d = (r * np.cos(angle), r * np.sin(angle)), radial[ring], hoop[ring, 1]
        point = {"kind": "point", "at": frame.point(*at)}
        if name == "rubber":
            _displacement(known, frame, size, fields[name], at)
            known.output("squeeze", stress * 2 * lam[ring] * a, **point, component="pressure")
        else:
            von_mises = 2 * mu[ring] * np.sqrt(a**2 + 3 * (b**2 + d**2) / r**4)
            known.output("stress", stress * von_mises, **point, component="von_mises")
    return known


def _rings(frame: Frame, radii: Sequence[float], names: Sequence[str]) -> str:
    lines = ["Point(100) = {{{}, {}, 0}};".format(*frame.origin)]
    for circle, radius in enumerate(radii):
        tags = [4 * circle + k for k in (1, 2, 3, 4)]
        for tag, (s, t) in zip(tags, ((1, 0), (0, 1), (-1, 0), (0, -1)), strict=True):
            lines.append("Point({}) = {{{}, {}, 0}};".format(tag, *frame.point(radius * s, radius * t)))
        lines += [f"Circle({tag}) = {{{tag}, 100, {tags[tag % 4]}}};" for tag in tags]
        lines.append(f"Curve Loop({circle + 1}) = {{{tags[0]}:{tags[3]}}};")
    for ring, name in enumerate(names, 1):
        lines.append(
            f'Plane Surface({ring}) = {{{ring + 1}, {ring}}}; Physical Surface("{name}") = {{{ring}}};'
        )
    return "\n".join([*lines, 'Physical Curve("inside") = {1:4}; Physical Curve("outside") = {9:12};\n'])


def interval(rng: Generator) -> Known:
    """The fronts, layers and singularities of `reliability_1d.py`."""
    frame, line = Frame(rng), random_case(str(rng.choice(INTERVAL_FAMILIES)), rng)
    length, k, size = frame.length, frame.material, frame.solution
    d = f"((x - {line.centre * length})/{length})"
    physics = {
        "conductivity": f"{k}*({line.a.replace('D', d)})",
        "velocity": k * line.b / length,
        "reaction": k * line.c / length**2,
        "exact": f"{size}*({line.u.replace('D', d)})",
    }
    case = {"mesh": {"interval": [0, length]}, "diffusion": physics, "boundary": {"all": {"value": "exact"}}}
    known, u, at = Known(line.family, case), line.u.replace("D", "S"), rng.uniform(0.02, 0.98)
    known.output("probe", size * local(u, at - line.centre, 0.0), kind="point", at=[at * length])
    s, ds = graded_rule(
        -line.centre, 1 - line.centre, [0, *np.outer([-1, 1], 0.5 ** np.arange(25, 40)).ravel()]
    )
    known.output("content", size * length * local(u, s, 0.0) @ ds, kind="integral")
    return known


FAMILIES: dict[str, Callable[[Generator], Known]] = {
    "thin domains": thin,
    "corners": corner,
    "contrasts": contrast,
    "layers": layer,
    "waves": wave,
    "narrow data": narrow,
    "slender beams": beam,
    "steel with rubber": bush,
    "intervals": interval,
}
