"""Write bracket.step from bracket.geo, with its groups as the names of the faces. Run: python bracket_step.py"""

import re
from pathlib import Path

import gmsh

step = Path(__file__).with_name("bracket.step")
gmsh.initialize()
gmsh.open(str(step.with_suffix(".geo")))
faces = gmsh.model.getBoundary(gmsh.model.getEntities(3), combined=False, oriented=False)
names = iter([gmsh.model.getPhysicalName(2, gmsh.model.getPhysicalGroupsForEntity(*face)[0]) for face in faces])
gmsh.write(str(step))
gmsh.finalize()

# gmsh writes the faces in the order of the solid's boundary, and without names.
text = re.sub(r"ADVANCED_FACE\(''", lambda _: f"ADVANCED_FACE('{next(names)}'", step.read_text())
text = re.sub(r"'Open CASCADE STEP translator[^']*'", "'steel'", text)
header = "FILE_NAME('bracket.step','2026-01-01T00:00:00',(''),(''),'Open CASCADE','gmsh','');"
step.write_text(re.sub(r"FILE_NAME\([^;]*;", header, text))
