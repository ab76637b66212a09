"""The whole config, with the `study`, `solver` and `output` sections."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
    model_validator,
)

from cupymag_fx.config.functions import (
    Torque,
    UserFunction,
)
from cupymag_fx.config.geometry import FACES, MeshSpec
from cupymag_fx.config.interfaces import InterfaceEntry
from cupymag_fx.config.material import Body, Material, Stress
from cupymag_fx.config.microstructure import HOST, NOT_MAGNETIC
from cupymag_fx.config.quantities import Number
from cupymag_fx.config.section import Section, choice
from cupymag_fx.config.studies import Duration, Dynamics, FieldStep, Modes, Stage, State, Study
from cupymag_fx.errors import InputError, suggestion

CORE_TERMS = ("exchange", "anisotropy", "zeeman", "demag", "elastic")
INTERFACE = "interface"
EVERY_ROW = "every_row"
_METHODS = ("minimize", "gspm", "adaptive")
_LEAST_TOLERANCE = {"double": 1e-13, "single": 3e-6}

_flag = TypeAdapter(bool)


def _check(value: Any) -> bool | str:
    if str(value).strip().lower() == EVERY_ROW:
        return EVERY_ROW
    try:
        return _flag.validate_python(value)
    except ValueError:
        raise ValueError(f"must be true, false or {EVERY_ROW}, not {value!r}") from None


def strictness(stability_check: bool | str) -> int:
    return (False, True, EVERY_ROW).index(stability_check)


class Solver(Section):
    method: Annotated[Literal["minimize", "gspm", "adaptive"], choice(*_METHODS)] | None = None
    torque: FieldStep = 1.0
    max_steps: Annotated[int, Field(gt=0)] = 200_000
    stability_check: Annotated[bool | Literal["every_row"], BeforeValidator(_check)] = True
    max_rotation: Annotated[Number, Field(gt=0, le=1)] = 0.2
    dt: Duration | None = None
    tolerance: Annotated[Number, Field(gt=0, le=0.1)] = 1e-5
    alpha: Annotated[Number, Field(ge=0)] = 0.15
    precision: Annotated[Literal["double", "single"], choice("double", "single")] = "double"
    preconditioner: Annotated[
        Literal["auto", "grid", "multigrid"], choice("auto", "grid", "multigrid")
    ] = "auto"

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.tolerance < (least := _LEAST_TOLERANCE[self.precision]):
            raise ValueError(
                f"a tolerance of {self.tolerance:g} is below the rounding of {self.precision} "
                f"precision; ask for {least:g} or more"
            )
        return self

    @property
    def integrates_by_gspm(self) -> bool:
        return self.method == "gspm" or (self.dt is not None and self.method != "adaptive")


class Output(Section):
    fields_every: Annotated[int, Field(ge=0)] = 1
    checkpoint_every: Duration = 600.0
    pictures: bool = True


class Config(Section):
    material: Material
    materials: dict[str, Material] = Field(default={})
    magnetoelastic: bool | None = None
    demag: bool = True
    mesh: MeshSpec
    body: Body = Body()
    stress: Stress = Stress()
    interfaces: tuple[InterfaceEntry, ...] = ()
    terms: tuple[UserFunction, ...] = ()
    torques: tuple[Torque, ...] = ()
    initial: State = (1.0, 0.0, 0.0)
    study: Study | None = None
    solver: Solver = Solver()
    output: Output = Output()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        missing = self.material.missing_elastic_keys
        stressed = (self.stress.voigt.any() or self.has_misfit) and self.magnetoelastic is None
        if missing and (self.coupled or stressed):
            cause = "stress" if self.stress.voigt.any() else "a misfit"
            reason = "the magnetoelastic coupling" if self.coupled else cause
            raise ValueError(f"material: {reason} also needs {', '.join(missing)}")
        if not all(self.mesh.is_periodic) and (self.body.demag_factors or self.body.semi_axes):
            raise ValueError(
                "body: it needs 'mesh.periodic: xyz'; open faces carry their own charges"
            )
        names = [*CORE_TERMS, "total", *[INTERFACE] * bool(self.interfaces)]
        for key in ("terms", "torques"):
            for index, term in enumerate(getattr(self, key)):
                if term.name in names:
                    raise ValueError(
                        f"{key}.{index}: the name '{term.name}' is taken; add a 'name'"
                    )
                names.append(term.name)
        is_dynamics = bool(self.stages) and all(isinstance(s, Dynamics) for s in self.stages)
        if is_dynamics and self.solver.method == "minimize":
            raise ValueError(
                "solver.method: dynamics needs adaptive or gspm; the minimiser has no time"
            )
        for stage in self.stages:
            self.require_fit(stage)
        return self

    @model_validator(mode="after")
    def _materials_fit(self) -> Self:
        taken = [HOST, NOT_MAGNETIC, "surface", *FACES]
        for name, material in self.materials.items():
            if name.strip().lower() in taken:
                raise ValueError(f"materials: the name '{name}' is taken")
            taken.append(name.strip().lower())
            if self.coupled and (missing := ", ".join(material.half_given_keys)):
                raise ValueError(f"materials.{name}: the coupling also needs {missing}")
        for name in self.mesh.material_names:
            if name not in self.by_name:
                hint = suggestion(name, [HOST, *self.materials])
                raise ValueError(f"mesh: there is no material '{name}'; {hint}")
        if (self.mesh.grains or self.mesh.map) and self.material.axes != Material.model_fields[
            "axes"
        ].default:
            raise ValueError("material.axes cannot go with mesh.grains or a map, which orient it")
        return self

    @model_validator(mode="after")
    def _interfaces_fit(self) -> Self:
        for index, entry in enumerate(self.interfaces):
            if entry.between is None and not (self.mesh.grains or self.mesh.map):
                raise ValueError(f"interfaces.{index}: there are no grains; give mesh.grains")
            for name in entry.between or ():
                if name not in self.mesh.material_names:
                    hint = suggestion(name, self.mesh.material_names)
                    raise ValueError(f"interfaces.{index}: the mesh has no '{name}'; {hint}")
        if all(material.frozen for material in self.in_mesh):
            raise ValueError("frozen: every material in the mesh is, so nothing can move")
        return self

    @property
    def by_name(self) -> dict[str, Material]:
        return {HOST: self.material} | {n.strip().lower(): m for n, m in self.materials.items()}

    @property
    def in_mesh(self) -> list[Material]:
        """By the number that a mesh's cells give them."""
        return [self.by_name[name] for name in self.mesh.material_names]

    @property
    def material_labels(self) -> list[str]:
        """The names of the materials in the mesh, in the letter case of the `materials` section."""
        typed = {name.strip().lower(): name.strip() for name in self.materials}
        return [typed.get(name, name) for name in self.mesh.material_names]

    def alpha_of(self, material: Material) -> float:
        return self.alpha if material.alpha is None else material.alpha

    def require_fit(self, stage: Stage) -> None:
        if getattr(stage, "max_step", None) and (
            not self.solver.stability_check or (self.torques and stage.torques)
        ):
            raise InputError("study.max_step: it needs solver.stability_check, and no torques")
        asked = [key for key in ("sensitivities", "thermal") if getattr(stage, key, None)]
        for name in asked or ["a barrier"] * (stage.kind == "barrier"):
            if self.torques and stage.torques:
                raise InputError(
                    f"the torque '{self.torques[0].name}' has no energy, so it cannot go with "
                    f"{name}; set study.torques to false"
                )
            if self.solver.precision != "double":
                raise InputError(f"solver.precision: single cannot go with {name}")
        is_undamped = not any(map(self.alpha_of, self.in_mesh))
        if isinstance(stage, Dynamics):
            stage.require_few_steps(self.solver.dt)
            if stage.temperature and is_undamped:
                raise InputError("temperature: it acts through the damping, and alpha is 0")
        elif self.solver.method == "gspm" and is_undamped:
            raise InputError("solver.alpha: gspm cannot relax without damping")
        elif self.torques and stage.torques:
            has_none = f"the torque '{self.torques[0].name}' has no energy"
            if isinstance(stage, Modes):
                raise InputError(f"{has_none}, so modes cannot take it; set study.torques to false")
            if self.solver.method != "gspm":
                raise InputError(
                    f"{has_none}, so the minimiser cannot take it. Set solver.method to gspm, or "
                    "study.torques to false"
                )

    @property
    def places(self) -> list[int | str]:
        """Those that terms and torques are confined to."""
        named = (function.where for function in (*self.terms, *self.torques))
        return [where for where in named if where is not None and where not in self.by_name]

    @property
    def has_misfit(self) -> bool:
        return any(own.misfit for own in (*self.by_name.values(), *self.mesh.defects))  # type: ignore[attr-defined]

    @property
    def may_be_biased(self) -> bool:
        """Whether m and -m may differ in zero field. Every built-in energy is even."""
        functions = (*self.terms, *(entry.density for entry in self.interfaces))
        is_held = bool(self.torques) or any(material.frozen for material in self.in_mesh)
        return is_held or not all(function.is_built_in for function in functions)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (self.study,) if isinstance(self.study, Stage) else self.study or ()

    @property
    def alpha(self) -> float:
        return self.solver.alpha if self.material.alpha is None else self.material.alpha

    @property
    def coupled(self) -> bool:
        return (
            self.material.has_elastic_keys if self.magnetoelastic is None else self.magnetoelastic
        )
