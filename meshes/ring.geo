// The right half of a ring, with radii 8 and 10.
Point(1) = {0, 0, 0};
Point(2) = {0, -8, 0};
Point(3) = {0, -10, 0};
Point(4) = {10, 0, 0};
Point(5) = {0, 10, 0};
Point(6) = {0, 8, 0};
Point(7) = {8, 0, 0};
Line(1) = {2, 3};
Circle(2) = {3, 1, 4};
Circle(3) = {4, 1, 5};
Line(4) = {5, 6};
Circle(5) = {6, 1, 7};
Circle(6) = {7, 1, 2};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("rubber") = {1};
Physical Curve("foot") = {1};
Physical Curve("outer") = {2, 3};
Physical Curve("crown") = {4};
Physical Curve("inner") = {5, 6};

Mesh.MeshSizeMax = 0.3;
