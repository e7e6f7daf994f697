"""Getting the bytes of a user's file."""

from pathlib import Path

from meshtailor.errors import InputError
from meshtailor.meshing.limits import MAX_FILE_BYTES


def file_bytes(path: Path) -> bytes:
    """The contents of a regular file that is neither empty nor above the size limit."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(
                f"{path} has {size:,} bytes, and the limit for a mesh file is {MAX_FILE_BYTES:,}"
            )
        if size == 0:
            raise InputError(f"{path} is empty")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
