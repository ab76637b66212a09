// ./dev gmsh -3 meshes/cuboid.geo
SetFactory("OpenCASCADE");
LX = 80; LY = 80; LZ = 60;
Box(2) = {25, 25, 20, 30, 30, 20};
Include "cell.geo";
