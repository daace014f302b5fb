// A 3 x 1 channel past a round pipe: curved quadrilaterals in the pipe's lagging, and triangles around it.
// Make the mesh with: meshquad mesh channel.geo -o channel.msh
Point(1) = {0, 0, 0};
Point(2) = {3, 0, 0};
Point(3) = {3, 1, 0};
Point(4) = {0, 1, 0};
Point(5) = {1, 0.5, 0};
For i In {0:3}
  Point(10 + i) = {1 + 0.15 * Cos(i * Pi / 2), 0.5 + 0.15 * Sin(i * Pi / 2), 0};
  Point(20 + i) = {1 + 0.3 * Cos(i * Pi / 2), 0.5 + 0.3 * Sin(i * Pi / 2), 0};
EndFor
For i In {0:3}
  Line(1 + i) = {1 + i, 1 + (i + 1) % 4};
  Circle(10 + i) = {10 + i, 5, 10 + (i + 1) % 4};
  Circle(20 + i) = {20 + i, 5, 20 + (i + 1) % 4};
  Line(30 + i) = {10 + i, 20 + i};
EndFor
For i In {0:3}
  Curve Loop(10 + i) = {30 + i, 20 + i, -(30 + (i + 1) % 4), -(10 + i)};
  Plane Surface(10 + i) = {10 + i};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {20:23};
Plane Surface(1) = {1, 2};

Transfinite Curve{10:13, 20:23} = 6;
Transfinite Curve{30:33} = 4;
Transfinite Surface{10:13};
Recombine Surface{10:13};

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("pipe", 4) = {10:13};
Physical Surface("water", 5) = {1};
Physical Surface("lagging", 6) = {10:13};

Mesh.MeshSizeMax = 0.17;
Mesh.ElementOrder = 2;
