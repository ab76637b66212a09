"""-∇²u = f on a periodic cube, against the exact u = sin(2πx) cos(2πy)."""

import numpy as np
from ufl import cos, dot, grad, pi, sin

from cupymag_fx import PeriodicCell


def largest_error(cells=32, cell="tet", backend="auto"):
    box = PeriodicCell({"box": [1, 1, 1], "size": 1 / cells, "cell": cell}, backend)
    (u, v) = box.functions()
    x = box.x
    dx = box.dx
    f = 8 * pi**2 * sin(2 * pi * x[0]) * cos(2 * pi * x[1])
    solution = box.solve(dot(grad(u), grad(v)) * dx, f * v * dx)
    exact = np.sin(2 * np.pi * box.points[0]) * np.cos(2 * np.pi * box.points[1])
    return np.abs(solution - exact).max()


if __name__ == "__main__":
    print(f"largest error: {largest_error():.1e}")
