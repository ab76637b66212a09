"""Generate, read, tag and pair periodic meshes."""
