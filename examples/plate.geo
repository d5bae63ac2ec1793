// A plate of 80 × 40 with a bore. `gmsh -2 plate.geo` makes plate.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 80, 40};
Disk(2) = {30, 20, 0, 10};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

Physical Surface("plate") = {3};
Physical Curve("left") = Curve In BoundingBox{-1, -1, -1, 1, 41, 1};
Physical Curve("right") = Curve In BoundingBox{79, -1, -1, 81, 41, 1};
Physical Curve("bore") = Curve In BoundingBox{19, 9, -1, 41, 31, 1};
Mesh.MeshSizeMax = 5;
