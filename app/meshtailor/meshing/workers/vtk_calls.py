"""VTK's readers."""

from pathlib import Path
from typing import Any

from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import (
    vtkXMLPolyDataReader,
    vtkXMLPUnstructuredGridReader,
    vtkXMLUnstructuredGridReader,
)

_READERS = {
    ".vtk": vtkDataSetReader,
    ".vtu": vtkXMLUnstructuredGridReader,
    ".pvtu": vtkXMLPUnstructuredGridReader,
    ".vtp": vtkXMLPolyDataReader,
}
_complaints = vtkStringOutputWindow()


def start() -> None:
    vtkOutputWindow.SetInstance(_complaints)


def read(path: str) -> dict[str, Any] | str:
    """The arrays of a file as an unstructured grid, or else VTK's complaints: it raises nothing."""
    reader = _READERS[Path(path).suffix.lower()]()
    reader.SetFileName(path)
    if isinstance(reader, vtkDataSetReader):
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.Update()
    grid = reader.GetOutput()
    if (text := _complaints.GetOutput()) or grid is None or not grid.GetNumberOfCells():
        return text.decode("ascii", "ignore") if isinstance(text, bytes) else text or "it holds no cells"
    fields = _arrays(grid.GetFieldData())
    if not grid.IsA("vtkUnstructuredGrid"):
        converter = vtkAppendFilter()
        converter.AddInputData(grid)
        converter.Update()
        grid = converter.GetOutput()
    return {
        "points": vtk_to_numpy(grid.GetPoints().GetData()),
        "types": vtk_to_numpy(grid.GetCellTypesArray()),
        "offsets": vtk_to_numpy(grid.GetCells().GetOffsetsArray()),
        "connectivity": vtk_to_numpy(grid.GetCells().GetConnectivityArray()),
        "point_data": _arrays(grid.GetPointData()),
        "cell_data": _arrays(grid.GetCellData()),
        "field_data": fields,
    }


def _arrays(data: Any) -> dict[str, Any]:
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    return {
        str(each.GetName()): vtk_to_numpy(each)
        for each in arrays
        if each is not None and not each.IsA("vtkBitArray")
    }
