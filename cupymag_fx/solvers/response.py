"""How an equilibrium gives way to a small load: a solve with its Hessian, by CG."""

import math

from cupymag_fx.errors import RunError
from cupymag_fx.kernels import Array, Real, Results, Sum, Vector, dot, pointwise
from cupymag_fx.linalg import vectors
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.landscape import Method, Watch

_MAX_ITERATIONS = 5000


class NotStable(RunError):
    pass


@pointwise
def _response_shift(q: Vector, p: Vector, w: Real, shift: Real) -> Results:
    q = q + shift * w * p
    return {"q": q, "pq": Sum(dot(p, q))}


@pointwise
def _response_descend(x: Vector, r: Vector, p: Vector, q: Vector, step: Real) -> Results:
    return {"x": x + step * p, "r": r - step * q}


class Response(Method):
    def solve(self, at: Evaluation, r: Array, x: Array, wanted: float, watch: Watch) -> None:
        """It destroys the load r, and shifts H by twice the torque, for turns that cost nothing."""
        run = self.run
        magnet = self.magnet
        shift = max(2 * self.goal, 2e-8, 100 * magnet.backend.epsilon)
        precondition = magnet.preconditioner(at)
        with magnet.work.borrow(3, 3, 3) as (z, p, q):
            run(vectors.clear, x=x)
            run(vectors.clear, x=p)
            first = 0.0
            rz = math.inf
            for _ in range(_MAX_ITERATIONS):
                precondition(r, z)
                before = rz
                rz = float(run(vectors.inner, x=r, y=z).read()[0])
                if rz <= wanted**2 * (first := first or rz):
                    watch(at)
                    return
                run(vectors.add_to, y=p, x=z, keep=rz / before)
                magnet.curvature(at, p, q, wanted)
                pq = float(run(_response_shift, q=q, p=p, w=self.w, shift=shift).read()[0])
                if not pq > 0:
                    raise NotStable("the state is not a stable equilibrium")
                run(_response_descend, x=x, r=r, p=p, q=q, step=rz / pq)
        raise RunError(f"a solve with the Hessian did not converge in {_MAX_ITERATIONS} iterations")
