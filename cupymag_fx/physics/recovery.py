"""The demagnetising field and the strain at the nodes, for output. This runs on the host."""

import numpy as np

from cupymag_fx.assembly.assembler import Assembler, restrict
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.forms import gspm
from cupymag_fx.forms.elasticity import MANDEL, PAIRS
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.physics.long_range import LongRange, charge_matrix
from cupymag_fx.physics.part import Context


class Recovery:
    """Gradients jump at a defect's surface; a node there gets the average on the magnet's side."""

    def __init__(
        self, context: Context, assembler: Assembler, charges: BlockMatrix, long_range: LongRange
    ) -> None:
        self._context, self._elasticity = context, long_range.elasticity
        layout, symbols = context.layout, assembler.symbols
        self._in_magnet = layout.magnetic.merged[layout.magnetic.owned] - layout.all.owned.start
        self._magnet = restrict(charges.transposed(), layout.magnetic, layout.all)
        defects = set(assembler.regions) - {MAGNET}
        solids = defects & set(self._elasticity.crystal.stiffness) if self._elasticity else defects
        self._defects: list[tuple[bool, np.ndarray, np.ndarray, BlockMatrix]] = []
        for is_pore, regions in ((True, defects - solids), (False, solids)):
            if not regions:
                continue
            dx = symbols.dx(tuple(sorted(regions)))
            weights = assembler.vector(gspm.mass(1, symbols.test(), dx), layout.all)[:, 0]
            weights[self._in_magnet] = 0
            rows = np.flatnonzero(weights > 0)
            matrix = charge_matrix(assembler, dx).transposed()
            matrix = matrix.take(rows + layout.all.owned.start, layout.all.merged)
            self._defects.append((is_pore, rows, weights[rows] / layout.length**3, matrix))

    def _gradient(self, values: np.ndarray) -> np.ndarray:
        whole = self._context.layout.all.gather(values)[:, None]
        result = np.zeros((len(values), 3))
        for _, rows, weights, matrix in self._defects:
            result[rows] = matrix.dot(whole) / weights[:, None]
        result[self._in_magnet] = self._magnet.dot(whole) / self._context.weights[:, None]
        return result

    def fields(self) -> dict[str, np.ndarray]:
        """At the last evaluation, on this rank's nodes: H_d in A/m, and the strain if coupled."""
        context, elasticity = self._context, self._elasticity
        potentials, moments = (
            context.backend.download(context.arrays[name]) for name in ("potentials", "moments")
        )
        far = context.config.body.factors * moments[:3] / context.volume
        fields = {"H_d": -context.Ms * (self._gradient(potentials[:, 0]) + far)}
        if elasticity:
            mean, u = elasticity.mean_strain(moments[3:]), potentials[:, 1:]
            if elasticity.correctors is not None:
                u = u + elasticity.correctors @ mean
            slopes = [self._gradient(component) for component in u.T]
            local = np.column_stack([(slopes[i][:, j] + slopes[j][:, i]) / 2 for i, j in PAIRS])
            fields["strain"] = elasticity.crystal.strain_unit * (local + mean / MANDEL)
            for is_pore, rows, _, _ in self._defects:
                if is_pore:
                    fields["strain"][rows] = 0
        return fields
