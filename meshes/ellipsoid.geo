// ./dev gmsh -3 meshes/ellipsoid.geo
SetFactory("OpenCASCADE");
LX = 80; LY = 80; LZ = 60;
Sphere(2) = {40, 40, 30, 28};
Dilate{{40, 40, 30}, {1, 18 / 28, 16 / 28}}{Volume{2};}
Include "cell.geo";
