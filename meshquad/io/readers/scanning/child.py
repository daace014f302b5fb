"""Run as a script, by `isolation.py`: reads one file with h5py, meshio or VTK, and prints the pickled result.

It imports nothing from meshquad, which would load torch.
"""

import os
import pickle
import re
import sys
from contextlib import suppress
from typing import Any

_MOST_SHRINKING = 1100  # of a chunked data set; deflate cannot shrink anything by more than about 1032
_LONGEST_CAUSE = 200  # characters, since a cause may quote a name from the file


class Refusal(Exception):
    """A cause in words for the user, unlike those of the libraries' own errors."""


def hdf5(path: str, wanted: str, most: int) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Give, by path, the values (None for a group) and the plain attributes of the objects whose paths match."""
    import h5py
    import numpy as np

    found = {}
    check_unpacked(path, wanted, most)

    def visit(name: str, item: Any) -> None:
        if not re.fullmatch(wanted, name):
            return
        values = None
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual:
                raise Refusal(f"{name} is stored in another file")
            shrinking = _MOST_SHRINKING if item.chunks else 1
            # HDF5 would fill in what was never written.
            if item.nbytes > shrinking * item.id.get_storage_size():
                raise Refusal(f"{name} claims more values than the file holds")
            values = np.asarray(item[()])
        plain = [key for key in item.attrs if item.attrs.get_id(key).dtype.kind in "iufS" or key == "elem_type"]
        found[name] = values, {key: item.attrs[key] for key in plain if item.attrs.get_id(key).shape is not None}

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return found


def check_unpacked(path: str, wanted: str, most: int) -> None:
    """Refuse, before reading any, data sets that hold more than `most` bytes in all."""
    import h5py

    sizes = []

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and re.fullmatch(wanted, name) and item.id.get_storage_size():
            sizes.append(item.nbytes)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    if sum(sizes) > most:
        raise Refusal("too compressed")


def with_meshio(path: str, format: str, most: int) -> Any:
    """Read a file with meshio's reader for one format. `meshio.read` itself would print and exit on an error."""
    from meshio._helpers import reader_map
    from meshio._mesh import topological_dimension

    with open(path, "rb") as file:  # noqa: PTH123
        if file.read(4) == b"\x89HDF":
            check_unpacked(path, ".*", most)
    topological_dimension.update(wedge15=3, pyramid13=3)
    return reader_map[format](path)


def _vtk_messages() -> Any:
    """Collect VTK's errors and warnings. It raises none, and goes on with whatever it has."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    vtkOutputWindow.SetInstance(messages := vtkStringOutputWindow())
    return messages


def image(path: str, format: str, most: int) -> Any:
    """Give an image's values in one run and, for NIfTI, its size and the matrix (4, 4) from indices to positions."""
    import numpy as np
    from vtkmodules import vtkIOImage
    from vtkmodules.util.numpy_support import vtk_to_numpy

    messages = _vtk_messages()
    name = {"metaimage": "MetaImage", "nifti": "NIFTIImage"}[format]
    reader = getattr(vtkIOImage, f"vtk{name}Reader")()
    reader.SetFileName(path)
    if format == "nifti":
        reader.TimeAsVectorOn()  # or it would drop all but the first time
    reader.Update()
    if messages.GetOutput() or reader.GetErrorCode():
        raise OSError(messages.GetOutput())
    found = reader.GetOutput()
    values = vtk_to_numpy(found.GetPointData().GetScalars()).ravel()
    if format != "nifti":
        return values, ()
    slope, intercept = reader.GetRescaleSlope(), reader.GetRescaleIntercept()
    if abs(slope) > 0 and (slope, intercept) != (1, 0):
        values = values * slope + intercept
    matrix = reader.GetSFormMatrix() or reader.GetQFormMatrix()
    frame = np.array([matrix.GetElement(*at) for at in np.ndindex(4, 4)]).reshape(4, 4) if matrix else np.eye(4)
    frame[:, :3] *= found.GetSpacing()
    dim = min(reader.GetNIFTIHeader().GetDim(0), 3)
    return values, (found.GetDimensions()[:dim], frame[:, [*range(dim), 3]])


def openfoam(path: str, output: str, most: int) -> bool:
    """Write a case's cells and patches at its last time as a .vtm file, and say whether a field failed."""
    from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader
    from vtkmodules.vtkIOXML import vtkXMLMultiBlockDataWriter

    def case(with_fields: bool) -> Any:
        reader = vtkOpenFOAMReader()
        reader.SetFileName(path)
        reader.CreateCellToPointOff()
        reader.UpdateInformation()
        for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
            reader.SetPatchArrayStatus(name, name == "internalMesh" or name.startswith("patch/"))
        if not with_fields:
            reader.DisableAllCellArrays()
            reader.DisableAllPointArrays()
        times = reader.GetTimeValues()
        reader.UpdateTimeStep(
            times.GetValue(times.GetNumberOfTuples() - 1) if times and times.GetNumberOfTuples() else 0
        )
        return reader.GetOutput()

    messages = _vtk_messages()
    blocks = case(with_fields=True)
    if failed := "ERROR" in messages.GetOutput():
        messages = _vtk_messages()
        case(with_fields=False)
        if "ERROR" in messages.GetOutput():
            raise OSError(messages.GetOutput())
    writer = vtkXMLMultiBlockDataWriter()
    writer.SetFileName(output)
    writer.SetInputData(blocks)
    writer.SetCompressorTypeToNone()
    writer.Write()
    return failed


def main(task: str, path: str, argument: str, seconds: str, memory: str, most: str) -> None:
    """Run a task within the limits, and write a pickle of its result and, if it failed, of the cause."""
    with suppress(ImportError, ValueError, OSError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds), int(seconds)))
        resource.setrlimit(resource.RLIMIT_DATA, (int(memory), int(memory)))
    result: tuple[Any, str | None]
    with os.fdopen(os.dup(1), "wb") as out:
        os.dup2(2, 1)  # what a library prints must stay out of the pickle
        try:
            result = (
                {"hdf5": hdf5, "meshio": with_meshio, "image": image, "openfoam": openfoam}[task](
                    path, argument, int(most)
                ),
                None,
            )
        except Refusal as error:
            result = None, " ".join(str(error).split())[:_LONGEST_CAUSE]
        except MemoryError:
            result = None, "it asks for far more memory than a file of its size should, so it is probably damaged"
        except (Exception, SystemExit):
            result = None, "it is cut short, damaged or in another format. Export it again"
        pickle.dump(result, out)


if __name__ == "__main__":
    main(*sys.argv[1:])
