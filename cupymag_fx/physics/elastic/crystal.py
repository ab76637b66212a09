"""The stiffness of each phase and the spontaneous strain, in the box's axes and reduced units."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.binding import call
from cupymag_fx.assembly.sites import M, Sites
from cupymag_fx.config.elastic_keys import CUBIC_STIFFNESS, CUBIC_STRAIN, HEXAGONAL_STRAIN, Misfit
from cupymag_fx.config.functions import Function, from_callable
from cupymag_fx.config.material import CubicStiffness, DefectStiffness, Material
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import Expr, elasticity
from cupymag_fx.forms.elasticity import MANDEL
from cupymag_fx.kernels.scalars import parameter
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.parallel.cloud import Cloud
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.units import Units


def _from_constants(values: Material | CubicStiffness) -> Function:
    if isinstance(values, Material) and not values.is_cubic:
        return from_callable(elasticity.hexagonal_stiffness, **values.stiffness_constants)
    constants = {key: getattr(values, key) for key in CUBIC_STIFFNESS}
    return from_callable(elasticity.cubic_stiffness, **constants)


def _as_given(misfit: Expr) -> Expr:
    return misfit


def _rotated(C: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A Mandel matrix in the box's axes, for each of several rotations."""
    units = np.eye(6)[:, elasticity.VOIGT_SLOTS] / np.reshape(MANDEL, (6, 1, 1))
    pairs = (axes[:, :, :, None, None] * axes[:, None, None]).reshape(len(axes), 81)
    Q = (pairs @ np.einsum("aij,bkl->ikjlab", units, units).reshape(81, 36)).reshape(-1, 6, 6)
    return Q @ C @ Q.mT


class Crystal:
    """Stiffness is in units of the host's largest entry, and strain makes densities μ0 Ms²."""

    def __init__(
        self,
        media: Media,
        units: Units,
        of_defects: Mapping[int, DefectStiffness | None],
        points: Cloud,
    ) -> None:
        """A stiffness that varies with x is sampled at the `points`."""
        self._media = media
        self._symbols = media.symbols
        self._of_defects = of_defects
        self._points = points
        self.is_by_phase = media.is_mixed
        host = media.host
        phases = media.phases
        self._functions = {"material.stiffness": host.stiffness or _from_constants(host)}
        self._found: dict[str, tuple[Expr, float]] = {}
        self.stiffness_unit = self._stiffness("material.stiffness", MAGNET)[1]
        self.strain_unit = math.sqrt(units.density / self.stiffness_unit)
        self.by_phase = np.zeros((len(phases), 6, 6))
        in_ufl = {}
        for region, number in sorted(set(zip(phases.region.tolist(), media.numbers.tolist()))):
            key, factor = self._source(region, number)
            is_own = (phases.region == region) & (media.numbers == number)
            C = self._stiffness(key, region)[0]
            factor = factor / self.stiffness_unit
            if isinstance(C, np.ndarray):
                axes = media.host_rotations if key == "material.stiffness" else media.rotations
                self.by_phase[is_own] = factor * _rotated(C, axes[is_own])
            elif media.is_mixed:
                raise InputError(f"{key}: one that varies with x cannot go with regions or grains")
            elif factor:
                in_ufl[region] = self._symbols.constant(factor) * elasticity.box_stiffness(
                    C, media.axes
                )
        # By region, without the pores. Regions that share a symbol share their assembly.
        self.stiffness = self._constant_stiffness() | in_ufl
        self.is_constant = MAGNET not in in_ufl
        self.is_in_numbers = not in_ufl
        self.is_uniform = not in_ufl and np.ptp(self.by_phase, axis=0).max() < 1e-12

    def _constant_stiffness(self) -> dict[int, Expr]:
        regions = self._media.phases.region
        is_solid = self.by_phase.any(axis=(1, 2))
        if not is_solid.any():
            return {}
        first = self.by_phase[is_solid][0]
        if np.abs(self.by_phase[is_solid] - first).max() < 1e-12:
            return dict.fromkeys(regions[is_solid].tolist(), self._symbols.constant(first))
        if self._media.is_mixed:
            return dict.fromkeys(regions[is_solid].tolist(), self._symbols.cellwise(self.by_phase))
        own = map(self._symbols.constant, self.by_phase[is_solid])
        return dict(zip(regions[is_solid].tolist(), own))

    def _source(self, region: int, number: int) -> tuple[str, float]:
        """The key of the function that gives a stiffness, and a factor on it."""
        material = self._media.materials[number]
        given: Any = self._of_defects.get(region)
        key = f"the stiffness of defect {region}"
        if number and (material.stiffness or material.c11):
            given = material.stiffness or _from_constants(material)
            key = f"materials.{self._media.names[number]}.stiffness"
        if given is None or isinstance(given, float):
            return "material.stiffness", 1.0 if given is None else given
        self._functions[key] = given if isinstance(given, Function) else _from_constants(given)
        return key, 1.0

    def _stiffness(self, key: str, region: int) -> tuple[Expr, float]:
        """In crystal axes, as a Mandel matrix of numbers or as C_ijkl(x); and its largest entry."""
        if key not in self._found:
            with blaming(key):
                self._found[key] = self._checked(self._functions[key], region)
        return self._found[key]

    def _checked(self, function: Function, region: int) -> tuple[Expr, float]:
        C = call(function, self._symbols, {}, points=self._points)
        if C.ufl_shape not in ((6, 6), (3, 3, 3, 3)):
            raise InputError(f"must be a 6 x 6 Voigt matrix or C_ijkl, not of shape {C.ufl_shape}")
        C = elasticity.full_stiffness(C) if C.ufl_shape == (6, 6) else C
        mesh = self._media.mesh
        sites = Sites(self._symbols, mesh.some_corners(mesh.regions == region, 5000).mean(axis=1))
        (i, j) = np.transpose(elasticity.PAIRS)
        weights = np.outer(MANDEL, MANDEL)
        values = sites.on_host(sites.lower(C)[i, j][:, i, j] * weights, slice(None))
        samples = np.moveaxis(values.reshape(6, 6, -1), -1, 0)
        if not np.isfinite(samples).all():
            raise InputError("it gives NaN")
        size = float(np.abs(samples).max())
        asymmetry = np.abs(samples - samples.mT).max()
        if asymmetry > 1e-9 * size or np.linalg.eigvalsh(samples).min() <= 0:
            raise InputError("it is not symmetric and positive definite")
        return values if values.ndim == 2 else C, size

    def _own_strain(self, function: Function) -> Expr:
        E0 = call(function, self._symbols, {}, self._media.axes.T * self._symbols.m)
        if E0.ufl_shape != (3, 3):
            raise InputError(f"must be a 3 x 3 tensor, not of shape {E0.ufl_shape}")
        probe = Sites(self._symbols, self._symbols.points.at(np.zeros(1, int)))
        tensor = probe.on_host(probe.lower(E0), 0, dict(zip(M, (0.36, 0.48, 0.8))))
        if np.abs(tensor - tensor.T).max() > 1e-9 * np.abs(tensor).max():
            raise InputError("must be a symmetric tensor")
        return E0

    def _misfit(self, misfit: Misfit, points: Cloud | None = None) -> Expr:
        """As a tensor in crystal axes."""
        given = misfit if isinstance(misfit, Function) else np.array(misfit)
        E = call(from_callable(_as_given, misfit=given), self._symbols, {}, points=points)
        if E.ufl_shape not in ((), (3, 3)):
            raise InputError(f"must be a number or a 3 x 3 tensor, not of shape {E.ufl_shape}")
        return ufl.sym(E) if E.ufl_shape else E * ufl.Identity(3)

    def of_defect(self, region: int, misfit: Misfit) -> Expr:
        """Its misfit, as a Mandel vector in the box's axes."""
        with blaming(f"mesh.defects.{region - 1}.misfit"):
            if region not in self.stiffness:
                raise InputError("a pore has no stiffness to strain the solid with")
            E = self._misfit(misfit, self._points)
        axes = self._media.rotations
        is_alike = (axes == axes[0]).all()
        turn = self._symbols.constant(axes[0]) if is_alike else self._symbols.cellwise(axes)
        return self._symbols.constant(1 / self.strain_unit) * elasticity.box_strain(E, turn)

    def _built_in_strains(self) -> Iterator[Function]:
        media = self._media
        is_plain = np.array([not m.spontaneous_strain for m in media.materials])[media.numbers]
        is_cubic = np.array([m.is_cubic for m in media.materials])[media.numbers]
        if (is_own := is_plain & is_cubic)[media.phases.is_magnetic].any():
            constants = {k: media.varying(is_own * media.by_phase(k)) for k in CUBIC_STRAIN}
            yield from_callable(elasticity.cubic_strain, **constants)
        if (is_own := is_plain & ~is_cubic)[media.phases.is_magnetic].any():
            values = {k.removeprefix("lambda_"): media.by_phase(k) for k in HEXAGONAL_STRAIN}
            has_delta = np.array([m.lambda_delta is not None for m in media.materials])
            own = media.by_phase("lambda_delta")
            values["delta"] = np.where(has_delta[media.numbers], own, values["gamma"])
            constants = {key: media.varying(is_own * value) for key, value in values.items()}
            yield from_callable(elasticity.hexagonal_strain, **constants)

    def strain_at(self, sites: Sites) -> np.ndarray:
        """The graphs of the spontaneous strain."""
        media = self._media
        parts = list(map(self._own_strain, self._built_in_strains()))
        for number, (name, material) in enumerate(zip(media.names, media.materials)):
            key = f"materials.{name}" if number else "material"
            own = []
            if material.spontaneous_strain:
                with blaming(f"{key}.spontaneous_strain"):
                    own.append(self._own_strain(material.spontaneous_strain))
            if material.misfit:
                with blaming(f"{key}.misfit"):
                    own.append(self._misfit(material.misfit))
            parts += [media.symbolic(media.varying(media.numbers == number)) * E for E in own]
        with blaming("spontaneous_strain"):
            E0 = ufl.sym(sum(parts[1:], parts[0]))
            return sites.lower(elasticity.box_strain(E0, media.axes)) * parameter(
                1 / self.strain_unit
            )
