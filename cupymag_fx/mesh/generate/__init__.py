"""Meshes from boxes, shapes and CAD files, and the air around them."""
