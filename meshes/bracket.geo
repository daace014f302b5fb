// A steel L-bracket in millimetres, with two bolt holes in its base, one hole in its upright and a fillet between.
// Make the mesh with: meshquad mesh bracket.geo -o bracket.msh
SetFactory("OpenCASCADE");

length = 60;
width = 40;
height = 50;
thickness = 8;
fillet = 8;

// The profile in the plane y = 0, drawn out along y.
Point(1) = {0, 0, 0};
Point(2) = {length, 0, 0};
Point(3) = {length, 0, thickness};
Point(4) = {thickness + fillet, 0, thickness};
Point(5) = {thickness, 0, thickness + fillet};
Point(6) = {thickness, 0, height};
Point(7) = {0, 0, height};
Point(8) = {thickness + fillet, 0, thickness + fillet};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Circle(4) = {4, 8, 5};
Line(5) = {5, 6};
Line(6) = {6, 7};
Line(7) = {7, 1};
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Extrude {0, width, 0} { Surface{1}; }
Delete { Point{8}; }

Cylinder(2) = {44, 10, -1, 0, 0, thickness + 2, 4};
Cylinder(3) = {44, 30, -1, 0, 0, thickness + 2, 4};
Cylinder(4) = {-1, 20, 35, thickness + 2, 0, 0, 6};
BooleanDifference(5) = { Volume{1}; Delete; }{ Volume{2:4}; Delete; };

base() = Surface In BoundingBox{39, 5, -1, 49, 35, thickness + 1};
load() = Surface In BoundingBox{-1, 13, 28, thickness + 1, 27, 42};
rest() = Surface{:};
rest() -= {base(), load()};
Physical Surface("base", 1) = {base()};
Physical Surface("load", 2) = {load()};
Physical Surface("surface", 3) = {rest()};
Physical Volume("steel", 4) = {5};

Mesh.MeshSizeMax = 5.5;
Mesh.MeshSizeFromCurvature = 9;
Mesh.ElementOrder = 2;
