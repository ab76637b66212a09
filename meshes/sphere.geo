// ./dev gmsh -3 meshes/sphere.geo
SetFactory("OpenCASCADE");
LX = 80; LY = 80; LZ = 60;
Sphere(2) = {40, 40, 30, 20};
Include "cell.geo";
