"""The inverse of a sparse matrix whose unknowns fall into many small clusters."""

import numpy as np
import scipy
from scipy import sparse

_LARGEST = 16


def inverse(matrix: sparse.csr_array) -> sparse.csr_array:
    """Of a larger cluster it takes the diagonal alone."""
    labels = scipy.sparse.csgraph.connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    sizes[sizes > _LARGEST] = 1
    order = np.argsort(labels, kind="stable")
    found = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes).tolist():
        members = order[sizes[order] == size].reshape(-1, size)
        rows = np.repeat(members, size, axis=1).ravel()
        columns = np.tile(members, size).ravel()
        blocks = np.linalg.inv(matrix[rows, columns].reshape(-1, size, size))
        found = found + sparse.csr_array((blocks.ravel(), (rows, columns)), matrix.shape)
    return found
