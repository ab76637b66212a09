"""The constants by which a periodic problem's solution is free, piece by piece, on the host."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.mesh.layout import Nodes


class FreeConstants:
    """Arrays are (nodes, components), whole on every rank. The matrix's entries are near 1."""

    def __init__(self, matrix: BlockMatrix, nodes: Nodes) -> None:
        count = nodes.total
        k = matrix.block[0]
        rows, columns = map(nodes.gather, (matrix.row_of_entry + nodes.owned.start, matrix.columns))
        graph = sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (count, count))
        self._pieces, self._piece = connected_components(graph, directed=False)
        diagonal = nodes.gather(matrix.diagonal())
        self.is_held = diagonal > 0
        responses = [nodes.gather(matrix.dot(np.tile(unit, (count, 1)))) for unit in np.eye(k)]
        stiffness = np.stack([self._sums(response) for response in responses], axis=1)
        sizes, modes = np.linalg.eigh(stiffness)
        is_free = np.abs(sizes) <= 1e-11 * self._sums(diagonal).sum(axis=1, keepdims=True)
        self._basis = modes * is_free[:, None]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(self._piece, v, self._pieces) for v in values.T])

    def imbalance(self, load: np.ndarray) -> float:
        """The largest share of a piece's load that acts on its free constants."""
        along = np.abs(np.einsum("pa,pab->pb", self._sums(load), self._basis))
        whole = np.einsum("pa,pab->pb", self._sums(np.abs(load)), np.abs(self._basis))
        is_real = whole > 1e-12 * np.abs(load).sum()
        return float((along[is_real] / whole[is_real]).max(initial=0))

    def centred(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Without its weighted mean along each free constant, and zero where nothing holds it."""
        weights = self.is_held * weights
        basis = self._basis
        gram = np.einsum("pab,pa,pac->pbc", basis, self._sums(weights), basis)
        moments = np.einsum("pa,pab->pb", self._sums(weights * values), basis)
        means = np.einsum("pab,pbc,pc->pa", basis, np.linalg.pinv(gram, hermitian=True), moments)
        return self.is_held * (values - means[self._piece])
