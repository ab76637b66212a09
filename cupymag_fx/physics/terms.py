"""Sort energy densities by what they are, which decides how each is lowered."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
import ufl

from cupymag_fx.assembly.binding import call
from cupymag_fx.assembly.sites import M, Sites
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import Expr
from cupymag_fx.kernels.calculus import degrees
from cupymag_fx.kernels.scalars import in_order, per_item
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.places import volume_of


class Kind(Enum):
    POINTWISE = "pointwise: part of the fused kernel"
    QUADRATIC = "quadratic in m: one sparse matrix"
    QUADRATURE = "nonlinear with gradients: a kernel at quadrature points"
    SURFACE = "on a surface: a kernel at its nodes"


@dataclass(frozen=True, eq=False)
class Term:
    name: str
    density: Expr  # J/m³, or J/m² on a surface
    kind: Kind
    is_homogeneous: bool  # of degree two exactly, with no linear or constant part
    where: int | str | None


def make_term(function: Function, media: Media, clock: Clock, is_on_surface: bool) -> Term:
    symbols = media.symbols
    values = {"axes": media.axes, "Ms": media.Ms}
    values |= {"n": symbols.n} if is_on_surface else {}
    with blaming(f"term '{function.name}'"):
        density = call(clock.timed(function.anywhere()), symbols, values, symbols.m)
        if density.ufl_shape or density.ufl_free_indices:
            shape = density.ufl_shape or "with a free index"
            raise InputError(f"an energy density must be a scalar, not a tensor {shape}")
        if "where" in function.parameters and function.where is not None and not is_on_surface:
            density *= media.symbolic(media.varying(volume_of(function.where, media)))
        slopes = per_item("slopes", 9)
        inputs = {ufl.grad(symbols.m): slopes.reshape(3, 3), symbols.n: per_item("n", 3)}
        graph = Sites(symbols, np.zeros((1, 3)), inputs).lower(density).item()
        has_slopes = not set(slopes).isdisjoint(in_order([graph]))
        if has_slopes and is_on_surface:
            raise InputError("a term on a surface cannot take the gradient of m")
    lowest, highest = degrees(graph, [*M, *slopes])
    is_timed = clock.is_read_by(density)
    if not has_slopes:
        kind = Kind.SURFACE if is_on_surface else Kind.POINTWISE
    else:
        kind = Kind.QUADRATIC if highest <= 2 and not is_timed else Kind.QUADRATURE
    return Term(function.name, density, kind, lowest == 2, function.where)
