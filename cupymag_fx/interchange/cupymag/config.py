"""CuPyMag 0.9.1's config file, and its translation into ours."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cupymag_fx.config.quantities import Number, Triple
from cupymag_fx.config.section import Section, choice
from cupymag_fx.config.studies import MAX_ROWS
from cupymag_fx.messages import Logger

log = Logger(__name__)

SATURATED = -0.95
_ALPHA_FOR_NONE = 0.15
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, Field(ge=0)]


class Magnetic(Section):
    ms: Positive
    exchange_stiffness: Positive
    anisotropy_k1: Number


class Elastic(Section):
    c11: Number
    c12: Number
    c44: Number


class Magnetostriction(Section):
    lambda100: Number
    lambda111: Number


class Demagnetization(Section):
    n_x: Number = 0.0
    n_y: Number = 0.0
    n_z: Number = 0.0


class ExternalField(Section):
    hext1: Number
    dhext1: Number
    hext2: Number = 0.0
    dhext2: Number = 0.0
    hext3: Number = 0.0
    dhext3: Number = 0.0

    @model_validator(mode="after")
    def _moves(self) -> Self:
        if not (self.dhext1 or self.dhext2 or self.dhext3):
            raise ValueError("the step dhext1, dhext2, dhext3 is zero")
        return self


class ExternalStress(Section):
    sigma11: Number = 0.0
    sigma22: Number = 0.0
    sigma33: Number = 0.0
    sigma12: Number = 0.0
    sigma23: Number = 0.0
    sigma13: Number = 0.0


class Physics(Section):
    magnetic: Magnetic
    elastic: Elastic | None = None
    magnetostriction: Magnetostriction | None = None
    demagnetization: Demagnetization = Demagnetization()
    external_field: ExternalField
    external_stress: ExternalStress = ExternalStress()
    rotation_111: bool = False
    magnetoelastic_coupling: bool
    characteristic_length: Positive


class CubicMesh(Section):
    nx: Annotated[int, Field(gt=0)]
    ny: Annotated[int, Field(gt=0)]
    nz: Annotated[int, Field(gt=0)]
    ndx: Annotated[Number, Field(ge=0)] = 0.0
    ndy: Annotated[Number, Field(ge=0)] = 0.0
    ndz: Annotated[Number, Field(ge=0)] = 0.0


class TetMesh(Section):
    mesh_file: str
    defect_shape: Annotated[str, choice("Sphere", "Ellipsoid", "RotatedEllipsoid")]
    defect_parameters: Annotated[
        tuple[Positive, ...], BeforeValidator(lambda v: v if isinstance(v, list) else [v])
    ]
    rotation_matrix: Triple[Triple[Number]] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = 1 if self.defect_shape == "Sphere" else 3
        if len(self.defect_parameters) != needed:
            raise ValueError(f"a {self.defect_shape} takes {needed} defect_parameters")
        if self.defect_shape == "RotatedEllipsoid" and not self.rotation_matrix:
            raise ValueError("a RotatedEllipsoid needs rotation_matrix")
        return self


class Grid(Section):
    type: Annotated[Literal["Hex", "Tet"], choice("Hex", "Tet")]
    defect_center: Triple[Number] | None = None
    cubic_mesh: CubicMesh | None = None
    tet_mesh: TetMesh | None = None

    @model_validator(mode="before")
    @classmethod
    def _only_the_selected_block(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        used = "cubic_mesh"
        unused = "tet_mesh"
        if str(data.get("type")).lower() == "tet":
            used, unused = unused, used
        if data.get(used) is None:
            raise ValueError(f"type {data.get('type')} needs the block '{used}'")
        return {key: value for key, value in data.items() if key != unused}


class Llg(Section):
    timestep: Positive
    alpha_damping: Annotated[Number, Field(ge=0)]
    llg_accuracy_factor: Positive


class LinearSolver(Section):
    """Accepted and not used: our solves choose their own tolerances."""

    tolerance: Positive | None = None
    max_iterations: Positive | None = None
    initial_factor: Number | None = None


class StopCondition(Section):
    direction: Triple[Number] | None = None
    component: Annotated[int, Field(ge=0, le=2)] | None = None
    value: Annotated[Number, AfterValidator(lambda v: v if -1 < v < 0 else SATURATED)] = SATURATED

    @model_validator(mode="after")
    def _has_direction(self) -> Self:
        if self.component is None and self.direction and not any(self.direction):
            raise ValueError("direction must not be the zero vector")
        return self

    @property
    def axis(self) -> np.ndarray:
        if self.component is not None or self.direction is None:
            return np.eye(3)[self.component or 0]
        return np.array(self.direction) / np.linalg.norm(self.direction)


class Settings(Section):
    precision: Annotated[Literal["DP", "SP"], choice("DP", "SP")] = "DP"
    llg: Llg
    solver: LinearSolver = LinearSolver()
    restart: bool = False
    restart_magnetization: str = "last_m.h5"
    initial_magnetization: Triple[Number] = (1.0, 0.0, 0.0)
    stop_condition: StopCondition = StopCondition()


class Files(Section):
    directory: str = "."
    write_magnetization: bool = True
    save_frequency: Count = 1000
    vtu_blend_alpha: Number = 0.0


def _without_nulls(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    return {key: _without_nulls(value) for key, value in data.items() if value is not None}


def _rounded(values: Any) -> Any:
    """Plain numbers, without the trailing digits that a product leaves."""
    return np.vectorize(lambda x: float(f"{x:.14g}"))(values).tolist()


class CuPyMagConfig(Section):
    physics: Physics
    grid: Grid
    simulation: Settings
    output: Files = Files()

    @model_validator(mode="before")
    @classmethod
    def _null_is_the_default(cls, data: Any) -> Any:
        return _without_nulls(data)

    @staticmethod
    def recognises(data: dict[str, Any]) -> bool:
        return "material" not in data and ("physics" in data or "grid" in data)

    @property
    def field_step(self) -> np.ndarray:
        field = self.physics.external_field
        return np.array([field.dhext1, field.dhext2, field.dhext3])

    @property
    def stops_along_sweep(self) -> bool:
        along = self.simulation.stop_condition.axis @ self.field_step
        return bool(along > 0.9999 * np.linalg.norm(self.field_step))

    def _material(self) -> dict[str, Any]:
        physics = self.physics
        magnetic = self.physics.magnetic
        material: dict[str, Any] = {
            "Ms": magnetic.ms,
            "A": magnetic.exchange_stiffness,
            "K1": magnetic.anisotropy_k1,
        }
        for section in (physics.elastic, physics.magnetostriction):
            material |= section.model_dump() if section and physics.magnetoelastic_coupling else {}
        return material | ({"axes": [[1, 1, 1], [-1, 1, 0]]} if physics.rotation_111 else {})

    def _mesh(self) -> dict[str, Any]:
        unit = self.physics.characteristic_length
        cubic = self.grid.cubic_mesh
        tet = self.grid.tet_mesh
        given = self.grid.defect_center
        if tet:
            radii = _rounded(unit * np.array(tet.defect_parameters))
            shape: dict[str, Any] = {"shape": "ellipsoid", "radii": radii}
            if tet.defect_shape == "Sphere":
                shape = {"shape": "sphere", "radius": radii[0]}
            if tet.defect_shape == "RotatedEllipsoid":
                shape["rotation"] = _rounded(tet.rotation_matrix)
            defects = [shape | ({"center": _rounded(unit * np.array(given))} if given else {})]
            return {"file": tet.mesh_file, "unit": unit, "defects": defects}
        assert cubic
        cells = np.array([cubic.nx, cubic.ny, cubic.nz])
        size = np.array([cubic.ndx, cubic.ndy, cubic.ndz])
        mesh = {"box": _rounded(unit * cells), "size": unit, "cell": "hex"}
        if not size.all():
            return mesh
        centre = np.array(given or cells / 2)
        # CuPyMag cuts a defect off at the box's faces, where ours would wrap around.
        low, high = np.clip(centre - size / 2, 0, cells), np.clip(centre + size / 2, 0, cells)
        place = {"size": _rounded(unit * (high - low)), "center": _rounded(unit * (low + high) / 2)}
        return mesh | {"defects": [{"shape": "cuboid", **place}]}

    def _study(self) -> dict[str, Any]:
        field = self.physics.external_field
        length = float(np.linalg.norm(self.field_step))
        start = np.array([field.hext1, field.hext2, field.hext3])
        # CuPyMag's sweep has no last field; twice Ms is past any reversal.
        count = math.ceil((np.linalg.norm(start) + 2 * self.physics.magnetic.ms) / length)
        stop = _rounded(start - min(count, MAX_ROWS - 1) * self.field_step)
        study = {"kind": "hysteresis", "start": start.tolist(), "stop": stop, "step": length}
        value = self.simulation.stop_condition.value
        return study | {"stop_below": value if self.stops_along_sweep else SATURATED}

    def translated(self) -> dict[str, Any]:
        physics = self.physics
        settings = self.simulation
        stress = {
            "".join("xyz"[int(digit) - 1] for digit in key[-2:]): value
            for key, value in physics.external_stress.model_dump().items()
        }
        start = settings.initial_magnetization
        solver = {
            "method": "gspm",
            "dt": settings.llg.timestep,
            "alpha": settings.llg.alpha_damping or _ALPHA_FOR_NONE,
        }
        if not settings.llg.alpha_damping:
            log.warning("alpha_damping is 0, which never settles, so %g is used", _ALPHA_FOR_NONE)
        if settings.precision == "SP":
            solver |= {"precision": "single", "torque": 1e-5 * physics.magnetic.ms}
        return {
            "material": self._material(),
            "magnetoelastic": physics.magnetoelastic_coupling,
            "mesh": self._mesh() | {"potential": "linear"},
            "body": {"demag_factors": list(physics.demagnetization.model_dump().values())},
            "stress": stress,
            "initial": settings.restart_magnetization if settings.restart else list(start),
            "study": self._study(),
            "solver": solver,
        }
