// Half the section of a waisted rubber mount between two steel plates, in mm. x is the radius.
radius = 20; waist = 16; height = 24; plate = 3;
Point(1) = {0, -plate, 0};      Point(2) = {radius, -plate, 0};
Point(3) = {0, 0, 0};           Point(4) = {radius, 0, 0};
Point(5) = {0, height, 0};      Point(6) = {radius, height, 0};
Point(7) = {0, height + plate, 0}; Point(8) = {radius, height + plate, 0};
// The centre of the arc through the rims of the plates and the waist.
Point(9) = {waist + ((radius - waist)^2 + height^2 / 4) / (2 * (radius - waist)), height / 2, 0};

Line(1) = {1, 2}; Line(2) = {3, 4}; Line(3) = {5, 6}; Line(4) = {7, 8};
Line(5) = {2, 4}; Circle(6) = {4, 9, 6}; Line(7) = {6, 8};
Line(8) = {1, 3}; Line(9) = {3, 5}; Line(10) = {5, 7};
For i In {1:3}
  Curve Loop(i) = {i, 4 + i, -(i + 1), -(7 + i)}; Plane Surface(i) = {i};
EndFor

Physical Surface("rubber") = {2}; Physical Surface("steel") = {1, 3};
Physical Curve("base") = {1}; Physical Curve("top") = {4}; Physical Curve("bond") = {2, 3};
