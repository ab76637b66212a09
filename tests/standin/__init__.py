"""A strict stand-in for a CUDA device, on which the unchanged `cuda` backend runs."""
