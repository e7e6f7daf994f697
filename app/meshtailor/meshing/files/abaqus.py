"""Abaqus input files: flat, or with parts and an assembly.

Sets of plane elements and the materials of sections become regions. Surfaces, sets of line elements and
sets of nodes along edges become curves. meshio reads neither plane strain elements nor instances.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meshtailor.errors import warn
from meshtailor.fields import Floats, Ints
from meshtailor.meshing.faces import as_faces
from meshtailor.meshing.files.elements import (
    SHAPES,
    FormatError,
    Numbering,
    integers,
    line_ends,
    parse_numbers,
    refuse_volumes,
    stacked,
    truncated,
)
from meshtailor.meshing.raw import RawMesh, Tagged
from meshtailor.meshing.topology import edge_keys
from meshtailor.text import decode

_SURFACE_ELEMENT = re.compile(r"(?:CPEG?|CPS|CG?AX|[AD]C2D|[AD]CAX|M3D|SFM3D|R3D|STRI|D?S)([34689])")
_LINE_ELEMENT = re.compile(r"[TR][23]D([23])|B[23]([123])|DC1D([23])")
_POINT_ELEMENT = re.compile(r"MASS|ROTARYI|SPRING1|DASHPOT1|HEATCAP")
#: Keywords that make or move nodes and elements in ways that are not followed here.
_UNSUPPORTED = ("include", "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy")
#: The share of unused nodes beyond which elements are taken to be missing.
_SPARE_NODES = 0.1


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str


@dataclass
class _Model:
    """Everything read so far. Set members are positions, and each instance has its own numbers."""

    points: list[Floats] = field(default_factory=list)
    elements: list[tuple[str, Ints]] = field(default_factory=list)
    numbers: dict[tuple[str, str], tuple[Numbering, int]] = field(default_factory=dict)
    sets: dict[tuple[str, str, str], Ints] = field(default_factory=dict)
    #: By kind of set and then name, the members in all instances. A face is 4 × element + side.
    public: dict[str, dict[str, list[Ints]]] = field(
        default_factory=lambda: {"elset": {}, "nset": {}, "surface": {}}
    )


def read_abaqus(data: bytes, path: Path) -> RawMesh:
    cards = list(_cards(decode(data)[0]))
    if not any(card.keyword == "node" for card in cards):
        raise FormatError("is not an Abaqus mesh: it has no *Node")
    scopes = _scopes(cards)
    model = _Model()
    for instance, (own, placement) in scopes.items():
        _add_mesh(model, instance, own, placement)
    for instance, (own, _) in scopes.items():
        for card in sorted(own, key=lambda card: card.keyword not in ("node", "element", "nset", "elset")):
            _add_sets(model, instance, card)
    raw = _raw_mesh(model)
    used = [rows for kind, rows in model.elements if kind == ("face" if raw.cells.ndim == 3 else "line")]
    _check_ending(cards, len(raw.points), len(np.unique(np.concatenate([[], *map(np.ravel, used)]))), path)
    return raw


def _check_ending(cards: list[_Card], nodes: int, used: int, path: Path) -> None:
    """Nothing marks the end of a flat file, so look for the signs of one that was cut short."""
    keywords = [card.keyword for card in cards]
    unused = nodes - used
    if "part" in keywords and "instance" not in keywords:
        warn(f"{path} has a part but no instance of it; check that it is not truncated")
    elif keywords[-1] == "element" and unused > max(_SPARE_NODES * nodes, 3):
        raise truncated(f"it ends in its elements, and {unused} of {nodes} nodes are in none")
    elif keywords[-1] == "element" and (unused or not cards[-1].body.endswith("\n")):
        warn(
            f"{path} ends in its elements, within a line or with nodes unused; check that it is not truncated"
        )


def _cards(text: str) -> Iterator[_Card]:
    text = re.sub(r"^[ \t]*\*\*.*\n?", "", text.rstrip("\x1a"), flags=re.MULTILINE)
    _, *parts = re.split(
        r"^[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n,]*=))*[^\n]*)", text, flags=re.MULTILINE
    )
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        pairs = (option.partition("=") for option in options)
        settings = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
        card = _Card("".join(keyword.lower().split()), settings, body)
        if card.keyword in _UNSUPPORTED or "input" in settings or (card.keyword == "system" and body.strip()):
            raise FormatError(
                f"uses *{line.strip()[:40]}, which is not supported; write all nodes and elements out"
            )
        yield card


def _scopes(cards: list[_Card]) -> dict[str, tuple[list[_Card], str]]:
    """The cards and the placement of each instance, and last of the model itself, whose name is empty."""
    parts: dict[str, list[_Card]] = {}
    instances: dict[str, tuple[list[_Card], str]] = {}
    top: list[_Card] = []
    current, unclosed = top, Counter[str]()
    for card in cards:
        name = card.options.get("name", "").lower()
        if card.keyword == "part":
            current = parts[name] = []
        elif card.keyword == "instance":
            if (part := card.options.get("part", "").lower()) not in parts or not name or name in instances:
                raise FormatError("has an *Instance that needs a name of its own and a known part")
            current = list(parts[part])
            instances[name] = current, card.body
        elif card.keyword in ("endpart", "endinstance"):
            current = top
        else:
            current.append(card)
        if (block := card.keyword.removeprefix("end")) in ("part", "instance", "assembly"):
            unclosed[block] += 1 if block == card.keyword else -1
    if +unclosed:
        raise truncated(f"*{next(iter(+unclosed)).title()} has no *End")
    if len(parts) > 1 and not instances:
        raise truncated("it has several parts and no assembly")
    return (instances or {name or "part": (own, "") for name, own in parts.items()}) | {"": (top, "")}


def _numbers(text: str, what: str) -> Floats:
    return parse_numbers(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text).replace(",", " "), what)


def _node_table(card: _Card) -> Floats:
    """Rows of number, x, y and z."""
    values = _numbers(card.body, "*Node")
    widths = np.array(
        [len(words) for line in card.body.split("\n") if (words := line.replace(",", " ").split())], int
    )
    if card.options.get("system", "R").upper() != "R" or re.search(r",[ \t]*,", card.body):
        raise FormatError("has a *Node that does not give every Cartesian coordinate")
    if not np.isin(widths, [3, 4, 7]).all():
        raise FormatError(
            "is truncated or damaged: each line of *Node needs a number and two or three coordinates"
        )
    columns = np.minimum((np.cumsum(widths) - widths)[:, None] + np.arange(4), len(values) - 1)
    return np.where(np.arange(4) < widths[:, None], values[columns], 0)


def _element_table(card: _Card) -> tuple[str, Ints]:
    """The kind of the elements, and rows of their numbers and nodes."""
    name = card.options.get("type", "").upper()
    if surface := _SURFACE_ELEMENT.match(name):
        kind, nodes = "face", int(surface[1])
    elif line := _LINE_ELEMENT.match(name):
        kind, nodes = "line", 3 if "3" in (line[1], line[3]) or line[2] == "2" else 2
    elif solid := re.match(r"[A-Z]*C3D(\d{1,2})", name):
        kind, nodes = "3D", int(solid[1])
    elif _POINT_ELEMENT.match(name):
        kind, nodes = "point", 1
    else:
        raise FormatError(
            f"holds elements of type {name!r}; only plane triangles and quadrilaterals are read"
        )
    values = integers(_numbers(card.body, "*Element"))
    if len(values) % (1 + nodes) or not len(values):
        raise FormatError(f"is truncated or damaged: each {name} element needs a number and {nodes} nodes")
    return kind, values.reshape(-1, 1 + nodes)


def _add_mesh(model: _Model, instance: str, cards: list[_Card], placement: str) -> None:
    nodes = np.vstack([np.zeros((0, 4)), *(_node_table(card) for card in cards if card.keyword == "node")])
    tables = [_element_table(card) for card in cards if card.keyword == "element"]
    numbers = np.concatenate([np.zeros(0, dtype=np.int64), *(rows[:, 0] for _, rows in tables)])
    position, first = Numbering(integers(nodes[:, 0]), "node"), sum(map(len, model.points))
    model.numbers["nset", instance] = position, first
    model.numbers["elset", instance] = (
        Numbering(numbers, "element"),
        sum(len(rows) for _, rows in model.elements),
    )
    model.points.append(_placed(nodes[:, 1:], _numbers(placement, "*Instance")))
    model.elements += [(kind, first + position(rows[:, 1:])) for kind, rows in tables]


def _placed(points: Floats, placement: Floats) -> Floats:
    """Points after an instance's translation (3 numbers) and its rotation (an axis and an angle)."""
    from scipy.spatial.transform import Rotation

    if len(placement) not in (0, 3, 10) or not np.isfinite(placement).all():
        raise FormatError("has an *Instance whose placement is not a translation and a rotation")
    points = points + (placement[:3] if len(placement) else 0)
    if len(placement) < 10:
        return points
    origin, axis = placement[3:6], placement[6:9] - placement[3:6]
    if not 0 < np.linalg.norm(axis) < np.inf:
        raise FormatError("has an *Instance that is rotated about an axis of no length")
    turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * (placement[9] % 360), degrees=True)
    return origin + (points - origin) @ turn.as_matrix().T


def _add_sets(model: _Model, instance: str, card: _Card) -> None:
    options = card.options
    within = options.get("instance", instance).lower()
    if card.keyword == "node" and "nset" in options:
        kind, name = "nset", options["nset"]
        members = _positions(model, kind, within, integers(_node_table(card)[:, 0]))
    elif card.keyword == "element" and "elset" in options:
        kind, name = "elset", options["elset"]
        members = _positions(model, kind, within, _element_table(card)[1][:, 0])
    elif card.keyword in ("nset", "elset") and options.get(card.keyword):
        kind, name = card.keyword, options[card.keyword]
        members = _members(model, kind, within, card.body, "generate" in options)
    elif card.keyword in ("solidsection", "shellsection") and options.keys() >= {"elset", "material"}:
        kind, name = "elset", options["material"]
        model.public[kind].setdefault(name, []).append(_members(model, kind, within, f'"{options["elset"]}"'))
        return
    elif card.keyword == "surface" and options.get("type", "element").lower() == "element":
        kind, name = "surface", options.get("name", "")
        faces = re.findall(r"^(.+),[ \t]*[SE]([1234])[ \t,]*$", card.body, re.MULTILINE | re.IGNORECASE)
        parts = [4 * _members(model, "elset", within, owner) + int(side) - 1 for owner, side in faces]
        members = np.concatenate([np.zeros(0, dtype=np.int64), *parts])
    else:
        return
    key = kind, instance, name.lower()
    model.sets[key] = np.concatenate([model.sets.get(key, members[:0]), members])
    if "internal" not in options:
        spelling = next((known for known in model.public[kind] if known.lower() == name.lower()), name)
        model.public[kind].setdefault(spelling, []).append(members)


def _positions(model: _Model, kind: str, instance: str, numbers: Ints) -> Ints:
    if (kind, instance) not in model.numbers:
        raise FormatError(f"refers to the instance {instance!r}, which it does not define")
    position, first = model.numbers[kind, instance]
    return first + position(numbers)


def _members(model: _Model, kind: str, instance: str, body: str, generate: bool = False) -> Ints:
    """The positions of listed numbers, ranges of numbers, and other sets."""
    parts = []
    if generate:
        known = model.numbers.get((kind, instance), model.numbers[kind, ""])[0].numbers
        for line in filter(str.strip, body.split("\n")):
            if len(limits := integers(_numbers(line, f"*{kind}")).tolist()) not in (2, 3) or min(limits) < 1:
                raise FormatError(f"is truncated or damaged: a generated *{kind} needs first, last and step")
            first, last, step = [*limits, 1][:3]
            chosen = known[(known >= first) & (known <= last) & ((known - first) % step == 0)]
            parts.append(_positions(model, kind, instance, chosen))
        return np.concatenate([np.zeros(0, dtype=np.int64), *parts])
    words = [word for part in re.split(r"[,\n]", body) if (word := part.strip().replace('"', "").lower())]
    is_number = re.compile(r"[0-9]{1,18}").fullmatch
    for word in (word for word in words if not is_number(word)):
        owner, _, name = word.partition(".")
        if (found := model.sets.get((kind, instance, word), model.sets.get((kind, owner, name)))) is not None:
            parts.append(found)
        elif is_number(name):
            parts.append(_positions(model, kind, owner, np.array([int(name)])))
        else:
            raise FormatError(f"refers to the {kind} {word[:40]!r}, which it does not define")
    numbers = np.array([int(word) for word in words if is_number(word)], dtype=np.int64)
    return np.unique(np.concatenate([_positions(model, kind, instance, numbers), *parts]))


def _raw_mesh(model: _Model) -> RawMesh:
    kinds = np.repeat([kind for kind, _ in model.elements], [len(rows) for _, rows in model.elements] or 0)
    refuse_volumes((kinds == "3D").sum())
    cells = stacked(
        [as_faces(rows, *SHAPES[rows.shape[1]]) for kind, rows in model.elements if kind == "face"]
    )
    lines = line_ends([rows[:, [0, -1]] for kind, rows in model.elements if kind == "line"])
    raw = RawMesh(np.vstack(model.points), cells if len(cells) else lines)
    if not len(cells):
        return raw
    is_cell, is_line = kinds == "face", kinds == "line"
    cell, line = np.cumsum(is_cell) - 1, np.cumsum(is_line) - 1
    elsets, nsets, surfaces = (
        {name: np.concatenate(parts) for name, parts in sets.items()} for sets in model.public.values()
    )
    regions = {name: cell[members[is_cell[members]]] for name, members in elsets.items()}
    curves = {
        name: lines[line[chosen]]
        for name, members in elsets.items()
        if len(chosen := members[is_line[members]])
    }
    for name, faces in surfaces.items():
        element, side = np.divmod(faces[is_cell[faces // 4]], 4)
        pairs = cells[cell[element, None], (side[:, None] + np.arange(2)) % cells.shape[1], 0]
        curves[name] = pairs[pairs[:, 0] != pairs[:, 1]]
    marked = {}
    for name, (pairs, nodes) in _along_nodes(cells[..., 0], nsets).items():
        # Abaqus/CAE gives a set of edges the elements beside them too, under the same name.
        regions.pop(name, None)
        if len(pairs):
            curves.setdefault(name, pairs)
        else:
            marked[name] = nodes
    raw.regions, raw.curves, raw.marked_points = (
        [
            Tagged(tag, name, sets[name])
            for tag, name in enumerate((name for name in sets if len(sets[name])), 1)
        ]
        for sets in (regions, curves, marked)
    )
    return raw


def _along_nodes(cells: Ints, nsets: dict[str, Ints]) -> dict[str, tuple[Ints, Ints]]:
    """For each set of nodes that does not fill cells, the edges that it runs along, and its nodes."""
    sides = np.sort(np.stack([cells, np.roll(cells, -1, axis=1)], axis=2).reshape(-1, 2))
    sides = sides[sides[:, 0] != sides[:, 1]]
    _, first, count = np.unique(edge_keys(sides), return_index=True, return_counts=True)
    edges, on_boundary, found = sides[first], count == 1, {}
    for name, nodes in nsets.items():
        inside = np.isin(cells, nodes)
        if np.isin(cells[inside], cells[inside.all(axis=1)]).all():
            continue
        spanned = np.isin(edges, nodes).all(axis=1)
        # An edge that cuts a corner joins two nodes of the set, but is no part of it.
        on_rim = np.isin(edges, edges[spanned & on_boundary]).all(axis=1)
        found[name] = edges[spanned & (on_boundary | ~on_rim)], nodes
    return found
