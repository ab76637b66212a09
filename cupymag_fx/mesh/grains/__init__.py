"""Materials, grains and their orientations, as labels of a mesh's cells."""
