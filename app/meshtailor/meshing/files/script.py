"""Preparing the text of a Gmsh script to be run inside this process."""

import re
from pathlib import Path

from meshtailor.errors import InputError
from meshtailor.meshing.files.source import file_bytes
from meshtailor.text import decode

_COMMENT_OR_STRING = r'//[^\n]*|/\*.*?\*/|"[^"]*"'
#: Statements that would end this process, write files or talk, none of which a geometry needs.
_UNWANTED = (
    r'\bExit\s*;|\b(?:Save|Print)\s+(?:"[^"]*"|[^;"=])+;'
    r"|\bGeneral\.(?:Terminal|Verbosity|AbortOnError)\s*=[^;]*;"
)
#: A script's own meshing is put off until its size has been checked, unless it goes on to use that mesh.
_MESHING = r"\bMesh\s+[123]\s*;"
_USES_MESH = r"\b(?:Plugin|Include|(?:Refine|Optimize|Recombine|Transform|Coherence\s+)Mesh)\b"
_FILE_NAME = r'\b(?P<command>Include\s*|Merge\s*|ShapeFromFile\s*\(\s*)"(?P<name>[^"]*)"'


def clean_copy(path: Path, folder: Path, copies: dict[Path, Path]) -> Path:
    """Copy a script, and those that it includes, as the plain UTF-8 that Gmsh reads.

    Lines keep their numbers, and `copies` gains the copy of each file.
    """
    text = decode(file_bytes(path))[0]
    if text.lstrip().startswith("$") or "\0" in text:
        raise InputError(f"{path} is not a Gmsh script; if it is a mesh, give it the ending of its format")
    copy = copies[path.resolve()] = folder / f"{len(copies)}.geo"

    def rewritten(match: re.Match[str]) -> str:
        if match["kept"]:
            return match["kept"]
        if not match["command"]:
            return ("Abort;" if match[0].startswith("Exit") else "") + "\n" * match[0].count("\n")
        target = path.parent / match["name"].replace("\\", "/")
        if target.is_file() and (match["command"].startswith("Include") or target.suffix.lower() == ".geo"):
            target = copies.get(target.resolve()) or clean_copy(target, folder, copies)
            if not target.exists():
                raise InputError(f"{path} includes itself, through {match['name']}")
        return f'{match["command"]}"{target.absolute().as_posix()}"'

    pattern = f"(?P<kept>{_COMMENT_OR_STRING})|{_UNWANTED}|{_FILE_NAME}"
    if len(copies) == 1 and not re.search(_USES_MESH, text):
        pattern += f"|{_MESHING}"
    text = re.sub(pattern, rewritten, text, flags=re.DOTALL)
    home = f'"{path.absolute().parent.as_posix()}/"'
    text = re.sub(
        rf"({_COMMENT_OR_STRING})|\bCurrentDir(?:ectory)?\b", lambda m: m[1] or home, text, flags=re.DOTALL
    )
    copy.write_text(text + "\n", "utf-8")
    return copy
