// The upper half of the unit sphere: a curved surface in space.
// Make the mesh with: meshquad mesh dome.geo -o dome.msh
SetFactory("OpenCASCADE");

Sphere(1) = {0, 0, 0, 1, 0, Pi / 2};
floor() = Surface In BoundingBox{-2, -2, -0.1, 2, 2, 0.1};
Delete { Volume{1}; Surface{floor()}; }

Physical Curve("rim", 1) = Curve In BoundingBox{-2, -2, -0.1, 2, 2, 0.1};
Physical Surface("dome", 2) = Surface{:};

Mesh.MeshSizeMax = 0.25;
Mesh.ElementOrder = 2;
