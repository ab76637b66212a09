"""What a term's `where` names."""

import numpy as np

from cupymag_fx.config.functions import Function
from cupymag_fx.config.geometry import FACES, MeshSpec
from cupymag_fx.errors import InputError
from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.shapes import Box
from cupymag_fx.mesh.true_surface import on_true_shapes
from cupymag_fx.parallel.collectives import anywhere
from cupymag_fx.physics.media import Media

SURFACE = "surface"


def is_on_surface(function: Function, media: Media) -> bool:
    if (where := function.where) is None:
        return False
    is_surface = where == SURFACE or f"surface {where}" in media.mesh.marks
    is_volume = media.within(where) is not None
    if is_surface and is_volume and not function.takes("n"):
        raise InputError(
            f"term '{function.name}': where: the file has both a surface and a volume {where}. Use "
            "their names, or let a term on the surface take n"
        )
    if not (is_surface or is_volume):
        raise InputError(
            f"term '{function.name}': where: there is no '{where}'. Name a material, {SURFACE}, a "
            f"face from {', '.join(FACES)}, or a tag of the mesh file"
        )
    return is_surface


def volume_of(where: int | str, media: Media) -> np.ndarray:
    is_within = media.within(where)
    if is_within is None or not is_within[media.phases.is_magnetic].any():
        raise InputError(f"where: '{where}' holds no cell of the magnet")
    return is_within


def surface_of(name: str, where: int | str | None, mesh: Mesh, spec: MeshSpec) -> surfaces.Surface:
    """A grid's faces stand for those of the shapes that they round."""
    found = surfaces.of_magnet(mesh, None if where == SURFACE else mesh.marks[f"surface {where}"])
    if not anywhere(mesh.comm, len(found.facets)):
        raise InputError(f"term '{name}': where: the magnet has no facet on '{where}'")
    if where == SURFACE and spec.is_generated_grid:
        found = on_true_shapes(found, mesh, spec.shapes, Box.of(spec, mesh))
    return found[found.areas.any(axis=1)]
