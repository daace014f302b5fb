// Three unit cubes in a row: one of wedges, one of hexahedra, and one of tetrahedra, with pyramids to join it on.
// Make the mesh with: meshquad mesh mixed.geo -o mixed.msh
For i In {0:2}
  Point(1 + i) = {i, 0, 0};
  Point(4 + i) = {i, 1, 0};
  Line(1 + i) = {1 + i, 4 + i};
EndFor
For i In {0:1}
  Line(4 + i) = {1 + i, 2 + i};
  Line(6 + i) = {4 + i, 5 + i};
  Curve Loop(1 + i) = {4 + i, 2 + i, -(6 + i), -(1 + i)};
  Plane Surface(1 + i) = {1 + i};
EndFor
Transfinite Curve{1:7} = 4;
Transfinite Surface{2};
Recombine Surface{2};

wedges[] = Extrude {0, 0, 1} { Surface{1}; Layers{3}; Recombine; };
bricks[] = Extrude {0, 0, 1} { Surface{2}; Layers{3}; Recombine; };
free[] = Extrude {1, 0, 0} { Surface{bricks[3]}; };

left() = Surface In BoundingBox{-0.1, -1, -1, 0.1, 2, 2};
right() = Surface In BoundingBox{2.9, -1, -1, 3.1, 2, 2};
sides() = Abs(CombinedBoundary { Volume{:}; });
sides() -= {left(), right()};
Physical Surface("left", 1) = {left()};
Physical Surface("right", 2) = {right()};
Physical Surface("sides", 3) = {sides()};
Physical Volume("first", 4) = {wedges[1]};
Physical Volume("second", 5) = {bricks[1]};
Physical Volume("third", 6) = {free[1]};

Mesh.MeshSizeMax = 0.4;
