"""The `study` section: one study, or a list of stages."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PlainValidator,
    SerializeAsAny,
    TypeAdapter,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from cupymag_fx.config.functions import AS_DATA, Function, is_function, parse_function
from cupymag_fx.config.quantities import FieldStrength, Frequency, Number, Temperature, Time, Triple
from cupymag_fx.config.section import Section, beside_config, pick
from cupymag_fx.errors import InputError
from cupymag_fx.forms import states

type Vector = tuple[float, float, float]
ZERO = (0.0, 0.0, 0.0)
MAX_ROWS = 10**7
MAX_DURATION = 1e-3
MAX_TIME_STEPS = 1e10
MAX_MODES = 1000
Duration = Annotated[Time, Field(gt=0)]
FieldStep = Annotated[FieldStrength, Field(gt=0)]

_direction: TypeAdapter[Vector] = TypeAdapter(Triple[Number])
_field_vector: TypeAdapter[Vector] = TypeAdapter(Triple[FieldStrength])


def _applied_field(value: Any, info: ValidationInfo) -> Vector | Function:
    if is_function(value):
        return parse_function(value, info, is_field=True)
    return _field_vector.validate_python(value)


AppliedField = Annotated[Vector | Function, PlainValidator(_applied_field), AS_DATA]


def _state(value: Any, info: ValidationInfo) -> Vector | Path | Function:
    if isinstance(value, str | Path):
        path = beside_config(value, info)
        if path.exists() or str(value).lower() not in states.BUILT_IN:
            return path
    if is_function(value) or isinstance(value, str | Path):
        return parse_function(value, info, library="states")
    vector = _direction.validate_python(value)
    if not any(vector):
        raise ValueError("must not be the zero vector")
    return vector


State = Annotated[Vector | Path | Function, PlainValidator(_state), AS_DATA]


def _require_few_rows(count: float, cause: str) -> None:
    if count > MAX_ROWS:
        raise ValueError(f"{cause} makes {count:.3g} rows, and the limit is {MAX_ROWS:,}")


class Stage(Section):
    kind: str
    torques: bool = True


class Relax(Stage):
    kind: Literal["relax"] = "relax"
    field: Triple[FieldStrength] = ZERO


class Modes(Stage):
    kind: Literal["modes"] = "modes"
    field: Triple[FieldStrength] = ZERO
    count: Annotated[int, Field(gt=0, le=MAX_MODES)] = 10


class Barrier(Stage):
    kind: Literal["barrier"] = "barrier"
    field: Triple[FieldStrength] = ZERO
    to: State


class Thermal(Section):
    temperature: Annotated[Temperature, Field(gt=0)]
    time: Duration = 1.0
    attempt_frequency: Annotated[Frequency, Field(gt=0)] = 1e9

    @model_validator(mode="after")
    def _attempts(self) -> Self:
        if not 1 < self.time * self.attempt_frequency < math.inf:
            raise ValueError("the time must be longer than one attempt, 1/attempt_frequency")
        return self


class Hysteresis(Stage):
    kind: Literal["hysteresis"]
    start: Triple[FieldStrength] | None = None
    stop: Triple[FieldStrength] | None = None
    through: tuple[Triple[FieldStrength], ...] | None = None
    step: FieldStep
    loop: bool = False
    stop_below: Annotated[Number, Field(ge=-1, le=1)] | None = None
    refine: FieldStep | None = None
    max_step: FieldStep | None = None
    sensitivities: bool = False
    thermal: Thermal | None = None

    @model_validator(mode="after")
    def _moves(self) -> Self:
        if self.through is None and not (self.start and self.stop):
            raise ValueError("'start' and 'stop' are required, or else 'through'")
        for key in ("start", "stop", "loop", "stop_below") if self.through is not None else ():
            if getattr(self, key) is not None and getattr(self, key) is not False:
                raise ValueError(f"'{key}' cannot go with 'through', which names the whole way")
        if not self.legs:
            raise ValueError("'through' needs two fields or more")
        if min(self.legs) == 0:
            raise ValueError(
                f"{'two in a row' if self.through else 'start and stop'} are the same field"
            )
        if self.max_step and self.max_step < self.step:
            raise ValueError("'max_step' must not be below 'step'")
        length = sum(self.legs)
        _require_few_rows(length / self.step, f"a step of {self.step:g} over {length:g} A/m")
        if self.refine and self.refine < 1e-12 * max(length, math.hypot(*self.corners[0])):
            raise ValueError(f"refine is {self.refine:g} A/m, which is below the fields' rounding")
        return self

    @property
    def corners(self) -> tuple[Vector, ...]:
        return (self.start, self.stop) if self.start and self.stop else self.through or ()

    @property
    def legs(self) -> list[float]:
        return [math.dist(*ends) for ends in itertools.pairwise(self.corners)]


class Dynamics(Stage):
    kind: Literal["dynamics"] = "dynamics"
    field: AppliedField = ZERO
    duration: Duration
    every: Duration | None = None
    breaks: tuple[Annotated[Time, Field(ge=0)], ...] = ()
    temperature: Annotated[Temperature, Field(ge=0)] = 0.0
    seed: Annotated[int, Field(ge=0, lt=2**53)] = 0

    @model_validator(mode="after")
    def _ends(self) -> Self:
        for name, time in (
            ("the duration", self.duration),
            ("a break", max(self.breaks, default=0)),
        ):
            if time > MAX_DURATION:
                raise ValueError(
                    f"{name} is {time:g} s, and the limit is {MAX_DURATION:g} s. Plain numbers are "
                    "seconds: write '5 ns' or 5e-9"
                )
        if self.every:
            _require_few_rows(self.duration / self.every, f"a row every {self.every:g} s")
        return self

    def require_few_steps(self, dt: float | None) -> None:
        if dt and self.duration / dt > MAX_TIME_STEPS:
            raise InputError(
                f"solver.dt: {dt:g} s makes {self.duration / dt:.3g} steps, and the limit is "
                f"{MAX_TIME_STEPS:g}"
            )


STUDIES: dict[str, type[Stage]] = {
    "relax": Relax,
    "hysteresis": Hysteresis,
    "dynamics": Dynamics,
    "modes": Modes,
    "barrier": Barrier,
}


def _stage(value: Any, _: Any, info: ValidationInfo) -> Stage:
    if not isinstance(value, Mapping) or "kind" not in value:
        raise ValueError(f"needs the key 'kind': one of {', '.join(STUDIES)}")
    try:
        kind = pick(value["kind"], tuple(STUDIES))
    except ValueError as error:
        raise ValueError(f"kind {error}") from None
    return STUDIES[kind].model_validate({**value, "kind": kind}, context=info.context)


MAX_STAGES = 1000  # each one's checkpoint lists all those before it
_stages: TypeAdapter[tuple[Stage, ...]] = TypeAdapter(
    Annotated[tuple[Annotated[Stage, WrapValidator(_stage)], ...], Field(min_length=1)]
)


def _study(value: Any, handler: Any, info: ValidationInfo) -> Stage | tuple[Stage, ...]:
    if isinstance(value, list | tuple):
        if len(value) > MAX_STAGES:
            raise ValueError(f"it has {len(value):,} stages, and the limit is {MAX_STAGES:,}")
        return _stages.validate_python(value, context=info.context)
    return _stage(value, handler, info)


Study = SerializeAsAny[Annotated[Stage | tuple[Stage, ...], WrapValidator(_study)]]
