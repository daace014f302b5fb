"""From a binary .msh file of tetrahedra to the first sample, beside meshio's reading alone, at three sizes."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gmsh
import meshio
import numpy as np

import meshquad as mq

DIVISIONS = (27, 40, 59)  # five tetrahedra a cube: about 100,000, 300,000 and 1,000,000


def write(path, divisions):
    """A cube that is one physical group. Its nodes and cells are shuffled, since a mesher leaves them in no order."""
    cube, random = mq.box(divisions, "tetra"), np.random.default_rng(0)
    order = random.permutation(len(cube.points))
    cells = np.argsort(order)[random.permutation(cube.cells["tetra"])]
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Binary", 1)
    volume = gmsh.model.addDiscreteEntity(3)
    gmsh.model.mesh.addNodes(3, volume, 1 + np.arange(len(order)), cube.points[order].ravel())
    gmsh.model.mesh.addElementsByType(volume, 4, [], 1 + cells.ravel())
    gmsh.model.addPhysicalGroup(3, [volume], name="solid")
    gmsh.write(str(path))
    gmsh.finalize()
    return len(cells)


def first_sample(path):
    return mq.Quadrature(mq.read(path), "P2", seed=0).sample()


def seconds(path):
    """The least processor time of each task, taking turns."""
    tasks = (lambda: meshio.read(path, "gmsh"), lambda: mq.read(path), lambda: first_sample(path))
    times = np.zeros((3, len(tasks)))
    for turn, task in np.ndindex(times.shape):
        start = time.process_time()
        tasks[task]()
        times[turn, task] = time.process_time() - start
    return times.min(0)


def peak_bytes(path):
    """How far the first sample raises the peak of a fresh process. Linux only."""

    def peak():
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])

    mq.Quadrature(mq.box(2, "tetra"), "P2", seed=0).sample()
    before = peak()
    first_sample(path)
    return peak() - before


def main():
    print("    cells  meshio.read   mq.read  ratio  first sample  ratio  ns a cell  bytes a cell")
    with tempfile.TemporaryDirectory() as folder:
        for divisions in DIVISIONS:
            path = Path(folder, "cube.msh")
            cells = write(path, divisions)
            theirs, reading, ours = seconds(path)
            memory = (
                int(subprocess.check_output([sys.executable, __file__, path])) if sys.platform == "linux" else np.nan
            )
            print(
                f"{cells:9,} {theirs:10.3f} s {reading:7.3f} s {reading / theirs:5.1f}× "
                f"{ours:11.3f} s {ours / theirs:5.1f}× {ours / cells * 1e9:10.0f} {memory / cells:13.0f}"
            )


if __name__ == "__main__":
    print(peak_bytes(sys.argv[1])) if len(sys.argv) > 1 else main()
