"""The example cases that come with the package."""

import tomllib
from pathlib import Path

from meshtailor.case.names import lookup, suggestion
from meshtailor.errors import InputError


def _examples() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel carries them inside the package; a checkout has them at its top.
    root = package / "data" if (package / "data").is_dir() else package.parents[1]
    return {path.stem: path for path in sorted((root / "examples").glob("*.toml"))}


def descriptions() -> dict[str, str]:
    """Each example's opening comment."""
    return {
        name: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for name, path in _examples().items()
    }


def copy_example(name: str, folder: Path) -> list[Path]:
    """Write an example and its geometry side by side, and return their paths, the case first."""
    examples = _examples()
    match = lookup(name.removesuffix(".toml"), examples)
    if match is None:
        raise InputError(f"there is no example {name!r}{suggestion(name, examples)}")
    source = examples[match]
    text = source.read_text("utf-8")
    files = {folder / source.name: text}
    if geometry := tomllib.loads(text)["mesh"].get("file"):
        beside = Path(geometry).name
        files = {
            folder / source.name: text.replace(geometry, beside),
            folder / beside: (source.parent / geometry).read_text("utf-8"),
        }
    for path, content in files.items():
        if path.exists() and (not path.is_file() or path.read_bytes() != content.encode()):
            raise InputError(f"{path} exists and differs from the example; move it, or use another folder")
    for path, content in files.items():
        try:
            path.write_bytes(content.encode())
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
    return list(files)
