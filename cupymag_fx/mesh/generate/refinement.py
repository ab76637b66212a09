"""Uniform refinement: each cell becomes eight, which keep its labels and its surfaces' marks."""

from dataclasses import replace

import numpy as np

from cupymag_fx.mesh.mesh import HEX_CORNERS, Mesh


def _boxes(corners: np.ndarray) -> np.ndarray:
    """For each child's corner, which of the parent's corners it lies between."""
    places = (corners[:, None] + corners)[:, :, None]
    return ((places == 1) | (places == 2 * corners)).all(axis=3)


def _simplices(pairs: str) -> np.ndarray:
    """The same from text, in which 01 is the middle of the edge from corner 0 to corner 1."""
    children = [child.split() for child in pairs.split(",")]
    count = len(children[0])
    return np.array([[[str(k) in pair for k in range(count)] for pair in c] for c in children])


_TIPS = "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3"
_TETRAHEDRA = _simplices(f"{_TIPS}, 01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02")
_FACETS = {3: _simplices("0 01 02, 01 1 12, 02 12 2, 01 12 02"), 4: _boxes(HEX_CORNERS[:4, :2])}
_TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


def _shortest_diagonal_first(mesh: Mesh) -> np.ndarray:
    """Splitting along it keeps the inner tetrahedra in shape."""
    turned = mesh.cells[:, _TURNS]
    diagonals = np.einsum("k,ntkx->ntx", [1, 1, -1, -1], mesh.points[turned])
    return turned[np.arange(len(turned)), (diagonals**2).sum(axis=2).argmin(axis=1)]


def refined(mesh: Mesh) -> Mesh:
    cells = mesh.cells if mesh.is_hex else _shortest_diagonal_first(mesh)
    surfaces = {name: mark for name, mark in mesh.marks.items() if mark.ndim == 2}
    groups = [(cells, _boxes(HEX_CORNERS) if mesh.is_hex else _TETRAHEDRA)]
    groups += [(facets, _FACETS[facets.shape[1]]) for facets in surfaces.values()]
    # A new node is known by the sum of a random word for each old node that it lies between.
    words = np.random.default_rng(0).integers(2**64, size=len(mesh.points), dtype=np.uint64)
    keys = [np.tensordot(words[own], how.astype(np.uint64), (1, 2)) for own, how in groups]
    known, first, numbers = np.unique(keys[0], return_index=True, return_inverse=True)
    parent, corner = np.divmod(first, keys[0][0].size)
    between = groups[0][1].reshape(-1, cells.shape[1])[corner]
    around = mesh.points[cells[parent]]
    # From one of them, so that a node within a face of the box stays exactly on it.
    origins = around[np.arange(len(first)), between.argmax(axis=1)]
    arms = np.einsum("nk,nkx->nx", between, around - origins[:, None])
    marks = {
        name: np.ravel(8 * mark[:, None] + np.arange(8))
        for name, mark in mesh.marks.items()
        if mark.ndim == 1
    }
    for (name, facets), own in zip(surfaces.items(), keys[1:]):
        own = own.reshape(-1, facets.shape[1])
        marks[name] = np.searchsorted(known, own[np.isin(own, known).all(axis=1)])
    labels = {
        name: mesh.arrays[name] for name in mesh.arrays.keys() & {"regions", "materials", "grains"}
    }
    return replace(
        mesh,
        points=origins + arms / between.sum(axis=1, keepdims=True),
        cells=numbers.reshape(-1, cells.shape[1]).astype(np.int32),
        marks=marks,
        **{name: np.repeat(own, 8) for name, own in labels.items()},  # type: ignore[arg-type]
    )
