"""Pictures of the domains, in a slice across z through the first defect or particle."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from cupymag_fx.mesh.edges import HEX_EDGES, TET_EDGES
from cupymag_fx.mesh.mesh import LAYER, MAGNET, Mesh
from cupymag_fx.output import drawing
from cupymag_fx.output.section import Section

_PIXELS = 300
_ARROWS = 20


def _polygons(places: np.ndarray, is_corner: np.ndarray) -> np.ndarray:
    """Each cut cell's corners in turn, with one of them repeated to a common length."""
    some = places[np.arange(len(places)), is_corner.argmax(axis=1)]
    places = np.where(is_corner[..., None], places, some[:, None])
    centres = (places * is_corner[..., None]).sum(axis=1) / is_corner.sum(axis=1, keepdims=True)
    arms = places - centres[:, None]
    return np.take_along_axis(
        places, np.arctan2(arms[..., 1], arms[..., 0]).argsort(axis=1)[..., None], 1
    )


def _is_covered(polygons: np.ndarray, points: np.ndarray) -> np.ndarray:
    is_covered = np.zeros(len(points), bool)
    tree = KDTree(polygons.mean(axis=1))
    for nearest in tree.query(points, list(range(1, min(12, len(polygons)) + 1)))[1].T:
        left = np.flatnonzero(~is_covered)
        x, y = np.moveaxis(polygons[nearest[left]] - points[left, None], 2, 0)
        is_covered[left] = (x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1) >= -1e-9).all(
            axis=1
        )
    return is_covered


def _outlines(polygons: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The sides, (any, 2, 2), that polygons with different labels share."""
    sides = np.stack([polygons, np.roll(polygons, -1, axis=1)], axis=2)
    size = np.ptp(polygons, axis=1).max()
    is_real = np.ptp(sides, axis=2).max(axis=2) > 1e-4 * size
    sides = sides[is_real]
    labels = np.broadcast_to(labels[:, None], is_real.shape)[is_real]
    one, other = KDTree(sides.mean(axis=1)).query_pairs(1e-7 * size, output_type="ndarray").T
    return sides[one[labels[one] != labels[other]]]


def _labels(mesh: Mesh) -> np.ndarray:
    """Alike within each grain, layer and material."""
    labels = (
        np.zeros(len(mesh.cells), int)
        if mesh.grains is None or mesh.grain_numbers is None
        else mesh.grains + 1
    )
    labels[mesh.marks.get(LAYER, [])] = 0
    return (
        labels if mesh.materials is None else labels * (mesh.materials.max() + 1) + mesh.materials
    )


class Slice:
    """Values are given at the section's nodes."""

    def __init__(self, section: Section) -> None:
        mesh = section.mesh
        self.z = section.z
        ends = mesh.cells[:, HEX_EDGES if mesh.is_hex else TET_EDGES]
        z = mesh.points[ends, 2] - self.z
        crosses = (z[..., 0] > 0) != (z[..., 1] > 0)
        share = z[..., 0] / np.where(crosses, z[..., 0] - z[..., 1], 1)
        weights = np.stack([1 - share, share], axis=-1)[..., None]
        places = 1e9 * (mesh.points[ends, :2] * weights).sum(axis=2)
        is_magnetic = mesh.regions == MAGNET
        polygons = _polygons(places, crosses)
        self.defects = polygons[~is_magnetic]
        self._magnet = polygons[is_magnetic]
        self.borders = _outlines(polygons, _labels(mesh))
        self._nodes = len(mesh.points)
        self._samplers = dict[int, Any]()
        self._outline = None if any(mesh.periodic) else polygons
        if mesh.origins is not None:  # each side of a cut gets points of its own
            is_doubled = (np.bincount(mesh.origins) > 1)[mesh.origins[ends]].any(axis=2)
            places = places + 1e-3 * is_doubled[..., None] * (
                polygons.mean(axis=1)[:, None] - places
            )
        used = crosses & is_magnetic[:, None] if is_magnetic.any() else crosses
        self._ends = ends[used]
        self._weights = weights[used]
        self._triangles = Delaunay(places[used])
        self.limits = 1e9 * np.column_stack([mesh.lower, mesh.upper])[:2]
        self.aspect = float(np.clip(mesh.box[1] / mesh.box[0], 0.3, 1.6))

    def cover_defects(self, axes: Any) -> None:
        from matplotlib.collections import LineCollection, PolyCollection

        axes.add_collection(PolyCollection(self.defects, color="0.6", linewidth=0.4, zorder=3))
        axes.add_collection(LineCollection(list(self.borders), color="0.15", linewidth=0.6))

    def _sampler(self, count: int) -> tuple[np.ndarray, np.ndarray, sparse.csr_array, np.ndarray]:
        spans = np.ptp(self.limits, axis=1)
        counts = np.maximum(1, np.rint(count * spans / spans.max())).astype(int)
        lines = (
            low + (np.arange(n) + 0.5) * s / n for (low, _), s, n in zip(self.limits, spans, counts)
        )
        x, y = np.meshgrid(*lines)
        pixels = np.column_stack([x.ravel(), y.ravel()])
        triangles = self._triangles
        found = triangles.find_simplex(pixels)
        maps = triangles.transform[found]
        shares = np.einsum("nij,nj->ni", maps[:, :2], pixels - maps[:, 2])
        shares = np.nan_to_num(np.c_[shares, 1 - shares.sum(axis=1)]) * (found >= 0)[:, None]
        corners = triangles.simplices[found]
        weights = shares[..., None] * self._weights[corners, :, 0]
        starts = 6 * np.arange(x.size + 1)
        matrix = sparse.csr_array(
            (weights.ravel(), self._ends[corners].ravel(), starts), (x.size, self._nodes)
        )
        is_inside = (
            np.ones(x.size, bool) if self._outline is None else _is_covered(self._outline, pixels)
        )
        return x, y, matrix, np.where(is_inside, 1, np.nan)[:, None]

    def is_magnetic(self, count: int) -> np.ndarray:
        x, y, _ = self.sample(np.zeros((self._nodes, 3)), count)
        if not len(self._magnet):
            return np.zeros(x.shape, bool)
        return _is_covered(self._magnet, np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)

    def sample(self, m: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and m on a grid of about so many pixels across; NaN outside the body."""
        if count not in self._samplers:
            self._samplers[count] = self._sampler(count)
        x, y, matrix, mask = self._samplers[count]
        return x, y, (mask * (matrix @ m)).reshape(*x.shape, 3)


def draw(path: Path, section: Section, states: Mapping[str, np.ndarray]) -> None:
    """One panel for each state of m, under its title."""
    cut = Slice(section)
    with drawing.figure(path, 3.4 * len(states) + 1.2, 3.1 * cut.aspect + 1.1) as figure:
        _fill(figure, cut, states)


def _fill(figure: drawing.Figure, cut: Slice, states: Mapping[str, np.ndarray]) -> None:
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    hues = colormaps["hsv"]
    panels = figure.subplots(1, len(states), squeeze=False, sharey=True)[0]
    for axes, (title, m) in zip(panels, states.items()):
        _, _, fine = cut.sample(m, _PIXELS)
        colours = hues(np.arctan2(fine[..., 1], fine[..., 0]) / (2 * np.pi) % 1)[..., :3]
        tilt = np.clip(fine[..., 2:], -1, 1)
        colours = (0.75 * colours + 0.25) * (1 - tilt**2) + (tilt > 0) * tilt**2
        opaque = np.isfinite(tilt)
        axes.set_facecolor("0.93")
        axes.imshow(
            np.nan_to_num(np.dstack([colours.clip(0, 1), opaque])),
            origin="lower",
            extent=cut.limits.ravel(),
        )
        x, y, coarse = cut.sample(m, _ARROWS)
        length = 1.3 * _ARROWS / np.ptp(cut.limits, axis=1).max()
        arrows = coarse[..., 0], coarse[..., 1]
        axes.quiver(x, y, *arrows, pivot="mid", scale=length, scale_units="xy", width=0.004)
        cut.cover_defects(axes)
        axes.set_xlabel("x (nm)")
        axes.set_title(title, fontsize="medium")
    panels[0].set_ylabel("y (nm)")
    bar = figure.colorbar(ScalarMappable(Normalize(0, 360), hues), ax=panels, shrink=0.8)
    bar.set_ticks([0, 90, 180, 270, 360], labels=["+x", "+y", "-x", "-y", "+x"])
    figure.suptitle(f"m at z = {1e9 * cut.z:.3g} nm; white is +z, black -z", fontsize="medium")
