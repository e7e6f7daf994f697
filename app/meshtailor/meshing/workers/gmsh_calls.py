"""Gmsh's API, and the calls that need a callback or its log, or would be slow from outside."""

import ctypes
import signal
import sys
from importlib import import_module

# Loading NumPy would more than double the time to start. Without it, Gmsh takes and gives lists.
sys.modules["numpy"] = None  # type: ignore[assignment]
gmsh = import_module("gmsh")


def __getattr__(name: str) -> object:
    return getattr(gmsh, name)


def start() -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)


def end_after(seconds: float) -> None:
    """End this process after so much more CPU time. 0 lifts the limit."""
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)


def run_script(path: str) -> list[str]:
    """Run a script, and return its errors and warnings."""
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.option.setNumber("General.Terminal", 1)  # so that an error is known even if a crash follows it
    gmsh.logger.start()
    try:
        gmsh.merge(path)
    except Exception as error:
        gmsh.logger.write(str(error), "error")
    return [line for line in gmsh.logger.get() if line.startswith(("Error", "Warning"))]


def curve_points(curve: int, along: list[float]) -> list[tuple[float, float]]:
    """The x and y of a curve, from 0 at its start to 1 at its end."""
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, curve)
    values = gmsh.model.getValue(1, curve, [low + t * (high - low) for t in along])
    return list(zip(values[::3], values[1::3], strict=True))


def add_view(triangles: bytes) -> int:
    """A new view of doubles: the x, y, z and value of each triangle's corners. A list would be slow."""
    view, count, failed = gmsh.view.add("sizes"), len(triangles) // 8, ctypes.c_int()
    gmsh.lib.gmshViewAddListData(
        view, b"ST", count // 12, triangles, ctypes.c_size_t(count), ctypes.byref(failed)
    )
    if failed.value:
        raise Exception(gmsh.logger.getLastError())
    return view


def sizes_asked(size: float) -> list[tuple[float, float, float]]:
    """Mesh at one size, and return each x, y and size that the model asked for instead."""
    asked = []

    def record(dim: int, tag: int, x: float, y: float, z: float, wanted: float) -> float:
        asked.append((x, y, wanted))
        return size

    gmsh.model.mesh.setSizeCallback(record)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.removeSizeCallback()
    return asked
