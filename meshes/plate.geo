// A plate with a round hole and a round insert of a second material.
SetFactory("OpenCASCADE");

Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.6, 0.5, 0, 0.2};
Disk(3) = {1.4, 0.45, 0, 0.28};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
BooleanFragments{ Surface{4}; Surface{3}; Delete; }{}

e = 1e-3;
insert() = Surface In BoundingBox{1.1, 0.1, -e, 1.7, 0.8, e};
matrix() = Surface{:};
matrix() -= insert();
Physical Surface("matrix") = {matrix()};
Physical Surface("insert") = {insert()};
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right") = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("hole") = Curve In BoundingBox{0.3, 0.2, -e, 0.9, 0.8, e};

Mesh.MeshSizeMax = 0.045;
