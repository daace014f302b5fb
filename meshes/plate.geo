// A 2 x 1 plate with three round holes. Make the mesh with: gmsh -2 plate.geo
SetFactory("OpenCASCADE");

Point(1) = {0, 0, 0};
Point(2) = {2, 0, 0};
Point(3) = {2, 1, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Circle(5) = {0.55, 0.5, 0, 0.22};
Circle(6) = {1.3, 0.68, 0, 0.15};
Circle(7) = {1.6, 0.28, 0, 0.11};

Curve Loop(1) = {1, 2, 3, 4};
Curve Loop(2) = {5};
Curve Loop(3) = {6};
Curve Loop(4) = {7};
Plane Surface(1) = {1, 2, 3, 4};

Physical Curve("hot", 1) = {5};
Physical Curve("cold", 2) = {6, 7};
Physical Curve("left", 3) = {4};
Physical Curve("right", 4) = {2};
Physical Curve("sides", 5) = {1, 3};
Physical Surface("plate", 6) = {1};

Mesh.MeshSizeMax = 0.135;
Mesh.MeshSizeFromCurvature = 14;
Mesh.ElementOrder = 2;
