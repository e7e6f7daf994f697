// An aquifer seen from above, 200 m by 100 m, with a round pit that is pumped dry.
SetFactory("OpenCASCADE");

Rectangle(1) = {0, 0, 0, 200, 100};
Disk(2) = {140, 50, 0, 10};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = 0.1;
Physical Surface("aquifer") = {3};
Physical Curve("river") = Curve In BoundingBox{-e, -e, -e, e, 100 + e, e};
Physical Curve("pit") = Curve In BoundingBox{129, 39, -e, 151, 61, e};

Mesh.MeshSizeMax = 4.5;
