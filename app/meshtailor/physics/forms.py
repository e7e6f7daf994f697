"""Compiling UFL forms, and giving them their data as values at quadrature points."""

import fcntl
import hashlib
import sysconfig
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import basix.ufl
import cffi
import dolfinx
import ffcx
import numpy as np
import ufl
from mpi4py import MPI

from meshtailor.backend import private_cache
from meshtailor.errors import MeshtailorError
from meshtailor.fields import Field, Floats
from meshtailor.meshing.distribute import Distributed
from meshtailor.parallel import Comm, collectively
from meshtailor.stopwatch import compiling


def compile_form(form: ufl.Form, **keywords: Any) -> Any:
    """`dolfinx.fem.form`, safe against killed and concurrent jobs. Collective over the form's mesh."""
    options = _compiled(form, form.ufl_domain().ufl_cargo().comm)
    return dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF, **keywords)


def compile_kernel(form: ufl.Form, comm: Comm = MPI.COMM_SELF) -> tuple[Any, Any]:
    """The UFCx form and its CFFI module, for a form that needs no DOLFINx mesh. Collective."""
    return _jit(form, _compiled(form, comm))


def _jit(form: ufl.Form, options: dict[str, Any]) -> tuple[Any, Any]:
    return dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": dolfinx.default_scalar_type}, options)[
        :2
    ]


def _compiled(form: ufl.Form, comm: Comm) -> dict[str, Any]:
    """Make sure that the form is in a cache, and return the JIT options that find it there.

    FFCx's own lock is an empty C file, which outlives a killed job. So each form gets a folder,
    and is compiled under a lock of the operating system, which ends with its process.
    """
    options = dolfinx.jit.get_options()
    shared = options.pop("cache_dir") / "meshtailor"
    build = (ffcx.__version__, ffcx.get_options(), options, sysconfig.get_config_vars("SOABI", "CFLAGS"))
    name = hashlib.sha256(f"{form.signature()}{build}".encode()).hexdigest()[:32]
    with compiling(), collectively(comm):
        folder = shared / name
        if not _is_ready(folder):
            try:
                _compile_in(folder, form)
            except OSError:  # the cache is read-only or full, or its file system has no locks
                folder = private_cache() / name
                _compile_in(folder, form)
    return {"cache_dir": folder}


def _is_ready(folder: Path) -> bool:
    try:
        suffixes = ["".join(path.suffixes) for path in folder.iterdir()]
    except OSError:
        return False
    modules = suffixes.count(sysconfig.get_config_var("EXT_SUFFIX"))
    return suffixes.count(".c") == suffixes.count(".c.cached") == modules > 0


def _compile_in(folder: Path, form: ufl.Form) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if _is_ready(folder):
            return
        for leftover in folder.glob("libffcx_*"):
            leftover.unlink()
        try:
            _jit(form, {"cache_dir": folder})
        except cffi.VerificationError as error:
            raise MeshtailorError(
                f"a form could not be compiled in {folder} ({error}): DOLFINx needs a C compiler, "
                "Python's header files and room on that disk"
            ) from error


class Quadrature:
    """A rule on the local cells of a mesh, with coefficients that hold values at its points.

    Forms that take their data this way are the same for every case, and so compile only once.
    """

    def __init__(self, distributed: Distributed, degree: int) -> None:
        self.distributed, self.degree = distributed, degree
        self.reference, self.weights = basix.make_quadrature(basix.CellType.triangle, degree)
        self.dx = ufl.dx(domain=distributed.domain, degree=degree)
        #: Broadcasts against the points: (cells, 1).
        self.regions = distributed.regions[:, None]
        self._space: Callable[[tuple[int, ...]], Any] = cache(
            lambda shape: dolfinx.fem.functionspace(
                distributed.domain, basix.ufl.quadrature_element("triangle", shape, degree=degree)
            )
        )

    def points(self) -> Floats:
        """The points (2, cells, q) in the mesh's present geometry, ghost cells included."""
        domain = self.distributed.domain
        table = domain.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, self.reference)
        return domain.geometry.x.T[:2, domain.geometry.dofmaps[0]] @ table[0, :, :, 0].T

    def function(self, shape: tuple[int, ...] = ()) -> Any:
        """A coefficient for use with `dx`, still zero. Collective."""
        return dolfinx.fem.Function(self._space(shape))

    def coefficient(self, field: Field) -> Any:
        """A coefficient for use with `dx` that holds the field. Collective."""
        function = self.function(field.shape)
        with collectively(self.distributed.domain.comm):
            self.fill(function, field(self.points(), self.regions))
        return function

    def fill(self, function: Any, values: Floats) -> None:
        """Write values (*shape, cells, q) into a coefficient. Nothing is communicated."""
        dofmap = function.function_space.dofmap
        by_point = np.moveaxis(values, (-2, -1), (0, 1)).reshape(*dofmap.list.shape, dofmap.bs)
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list] = by_point
