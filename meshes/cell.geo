// Puts Volume 2, which must not touch a face, into a periodic box of LX x LY x LZ nanometres.
Box(1) = {0, 0, 0, LX, LY, LZ};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2};};
Physical Volume("magnet", 1) = {3};
Physical Volume("defect", 2) = {2};

e = 1e-3;
Periodic Surface{Surface In BoundingBox{LX - e, -e, -e, LX + e, LY + e, LZ + e}} =
  {Surface In BoundingBox{-e, -e, -e, e, LY + e, LZ + e}} Translate{LX, 0, 0};
Periodic Surface{Surface In BoundingBox{-e, LY - e, -e, LX + e, LY + e, LZ + e}} =
  {Surface In BoundingBox{-e, -e, -e, LX + e, e, LZ + e}} Translate{0, LY, 0};
Periodic Surface{Surface In BoundingBox{-e, -e, LZ - e, LX + e, LY + e, LZ + e}} =
  {Surface In BoundingBox{-e, -e, -e, LX + e, LY + e, e}} Translate{0, 0, LZ};

Mesh.MeshSizeMax = 10;
