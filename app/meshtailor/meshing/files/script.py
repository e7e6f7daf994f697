"""Rewriting the text of a Gmsh script, so that it gives triangles on its curves and does nothing else."""

import re
from collections.abc import Callable
from pathlib import Path

from meshtailor.errors import InputError
from meshtailor.meshing.files.source import file_bytes
from meshtailor.text import decode

_COMMENT_OR_STRING = r'//[^\n]*|/\*.*?\*/|"[^"]*"'
_REST = rf'(?:{_COMMENT_OR_STRING}|[^;"])*+;'
#: Statements that are left out, by kind.
_DROPPED = {
    "output": r'\b(?:Save|Print)\s+(?:"[^"]*"|[^;"=])+;'
    r"|\bGeneral\.(?:Terminal|Verbosity|AbortOnError)\s*=[^;]*;",
    "partition": rf"\b(?:PartitionMesh\b|Plugin\s*\(\s*SimplePartition\s*\)){_REST}",
    "recombination": rf"\b(?:Recombine\s+Surface|RecombineMesh)\b{_REST}",
}
_COMPOUND = rf"\bCompound\s+(?:Curve|Line|Surface)\s*\{{{_REST}"
#: A script's own meshing is put off until its size has been checked, unless it goes on to use that mesh.
_MESHING = r"\bMesh\s+[123]\s*;"
_USES_MESH = r"\b(?:Plugin|Include|(?:Refine|Optimize|Transform|Coherence\s+)Mesh)\b"
_FILE_NAME = r'\b(?P<command>Include\s*|Merge\s*|ShapeFromFile\s*\(\s*)"(?P<name>[^"]*)"'
_SPLINE = r"(?P<head>(?<!Compound )\bSpline\s*\([^;={]*\)\s*=)" + f"(?P<points>{_REST})"

REPEATED_POINT = "a Spline repeats a point, where it would make a small loop, so the repeat is left out"
_ADDED_LINE = " //+meshtailor\n"
#: Gmsh's API cannot tell or change a spline's points, so the script itself sifts them.
#: Gmsh needs a line for each For. The names get a prefix, to keep them from the user's.
_WITHOUT_REPEATS = f"""_all[] =LIST
_gaps[] = {{}}; _length = 0; _kept[] = {{_all[0]}}; _last = #_all[] - 1;
For _i In {{1:_last}}
_a[] = Point{{_all[_i - 1]}}; _b[] = Point{{_all[_i]}};
_gaps[_i] = Hypot(Hypot(_a[0] - _b[0], _a[1] - _b[1]), _a[2] - _b[2]); _length += _gaps[_i];
EndFor
For _i In {{1:_last}}
If (_gaps[_i] > 1e-10 * _length) _kept[] += _all[_i]; EndIf
EndFor
If (#_kept[] <= _last) _kept[#_kept[] - 1] = _all[_last]; Warning("{REPEATED_POINT}"); EndIf
HEAD {{_kept[]}};""".replace("_", "meshtailor_").replace("\n", _ADDED_LINE)


class Script:
    """A copy of a script in `folder`, and of those that it includes, as the plain UTF-8 that Gmsh reads."""

    def __init__(self, path: Path, folder: Path, keep_compounds: bool = False) -> None:
        self._folder, self._copies = folder, dict[Path, Path]()
        self._dropped = _DROPPED if keep_compounds else _DROPPED | {"compound": _COMPOUND}
        #: The kinds of statement that were left out.
        self.left_out: set[str] = set()
        self.path = self._copy(path)
        self.has_plugin = bool(re.search(r"^\s*Plugin\s*\(", self.path.read_text("utf-8"), re.MULTILINE))

    def about_originals(self, message: str) -> str:
        """A message of Gmsh, with the user's file names and line numbers."""
        for original, copy in self._copies.items():
            if place := re.search(rf"{re.escape(str(copy))}', line (\d+)", message):
                before = copy.read_text("utf-8").splitlines(keepends=True)[: int(place[1]) - 1]
                line = int(place[1]) - "".join(before).count(_ADDED_LINE)
                message = f"{message[: place.start(1)]}{line}{message[place.end(1) :]}"
            message = message.replace(str(copy), original.name)
        return message

    def _copy(self, path: Path) -> Path:
        text = decode(file_bytes(path))[0]
        if text.lstrip().startswith("$") or "\0" in text:
            raise InputError(
                f"{path} is not a Gmsh script; if it is a mesh, give it the ending of its format"
            )
        copy = self._copies[path.resolve()] = self._folder / f"{len(self._copies)}.geo"

        def replaced(pattern: str, new: Callable[[re.Match[str]], str]) -> str:
            return re.sub(
                f"({_COMMENT_OR_STRING})|{pattern}", lambda m: m[1] or new(m), text, flags=re.DOTALL
            )

        def dropped(match: re.Match[str]) -> str:
            self.left_out.add(match.lastgroup or "meshing")
            return "\n" * match[0].count("\n")

        text = replaced("|".join(f"(?P<{kind}>{each})" for kind, each in self._dropped.items()), dropped)
        if len(self._copies) == 1 and not re.search(_USES_MESH, text):
            text = replaced(_MESHING, dropped)
        text = replaced(r"\bExit\b[\s\d]*;", lambda m: "Abort;" + "\n" * m[0].count("\n"))
        text = replaced(
            _FILE_NAME, lambda m: f'{m["command"]}"{self._named_file(path, m).absolute().as_posix()}"'
        )
        text = replaced(r"\bCurrentDir(?:ectory)?\b", lambda _: f'"{path.absolute().parent.as_posix()}/"')
        text = replaced(
            _SPLINE, lambda m: _WITHOUT_REPEATS.replace("HEAD", m["head"]).replace("LIST", m["points"])
        )
        copy.write_text(text + "\n", "utf-8")
        return copy

    def _named_file(self, path: Path, match: re.Match[str]) -> Path:
        target = path.parent / match["name"].replace("\\", "/")
        if target.is_file() and (match["command"].startswith("Include") or target.suffix.lower() == ".geo"):
            target = self._copies.get(target.resolve()) or self._copy(target)
            if not target.exists():
                raise InputError(f"{path} includes itself, through {match['name']}")
        return target
