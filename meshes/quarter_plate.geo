// A quarter of a square plate of side 10, with a hole of radius 1 at its centre.
near = 0.08;
far = 0.6;
Point(1) = {0, 0, 0, near};
Point(2) = {1, 0, 0, near};
Point(3) = {5, 0, 0, far};
Point(4) = {5, 5, 0, far};
Point(5) = {0, 5, 0, far};
Point(6) = {0, 1, 0, near};
Line(1) = {2, 3};
Line(2) = {3, 4};
Line(3) = {4, 5};
Line(4) = {5, 6};
Circle(5) = {6, 1, 2};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Surface("plate") = {1};
Physical Curve("bottom") = {1};
Physical Curve("far") = {2, 3};
Physical Curve("left") = {4};
Physical Curve("hole") = {5};
