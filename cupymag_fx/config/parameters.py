"""The numbers in a config that the energy depends on, by their paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from cupymag_fx.config.elastic_keys import CUBIC_STIFFNESS, CUBIC_STRAIN, NOT_CUBIC
from cupymag_fx.config.functions import Function
from cupymag_fx.config.interfaces import Interface
from cupymag_fx.config.material import CubicStiffness, Material, Stress
from cupymag_fx.config.schema import Config

MAGNETIC = ("Ms", "A", "K1", "Ku", "Ku2")

type Keys = tuple[str | int, ...]


@dataclass(frozen=True)
class Parameter:
    keys: Keys
    value: float
    material: int | None = None  # its number in the mesh, for one of the `MAGNETIC` constants

    @property
    def path(self) -> str:
        return ".".join(map(str, self.keys))

    def moved(self, config: Config, step: float) -> Config:
        found = _with_value(config, self.keys, self.value + step)
        if self.keys[-3:-2] == ("misfit",) and isinstance(self.keys[-2], int):
            found = _with_value(found, (*self.keys[:-2], *self.keys[:-3:-1]), self.value + step)
        return found


def _with_value(holder: Any, keys: Sequence[Any], value: float) -> Any:
    if not keys:
        return np.array(value) if isinstance(holder, np.ndarray) else value
    key, *rest = keys
    match holder:
        case BaseModel():
            return holder.model_copy(update={key: _with_value(getattr(holder, key), rest, value)})
        case Interface():
            return replace(holder, density=_with_value(holder.density, keys, value))
        case Function():
            return replace(holder, parameters=_with_value(dict(holder.parameters), keys, value))
        case dict():
            return holder | {key: _with_value(holder[key], rest, value)}
        case np.ndarray():
            changed = holder.astype(float)
            changed[tuple(keys)] = value
            return changed
    return (*holder[:key], _with_value(holder[key], rest, value), *holder[key + 1 :])


def _within(value: Any, *keys: str | int) -> Iterator[Parameter]:
    if isinstance(value, Function):
        for key, own in value.parameters.items():
            yield from _within(own, *keys, key) if isinstance(own, np.ndarray | Function) else ()
    elif isinstance(value, CubicStiffness):
        yield from (Parameter((*keys, key), getattr(value, key)) for key in CUBIC_STIFFNESS)
    elif isinstance(value, np.ndarray):
        yield from (Parameter((*keys, *at), float(value[at])) for at in np.ndindex(value.shape))
    elif isinstance(value, tuple):  # a symmetric tensor
        yield from (Parameter((*keys, i, j), value[i][j]) for i in range(3) for j in range(i, 3))
    elif value is not None:
        yield Parameter(keys, value)


def _elastic(material: Material, *keys: str) -> Iterator[Parameter]:
    for key in (*CUBIC_STIFFNESS, *CUBIC_STRAIN, *NOT_CUBIC, "stiffness", "spontaneous_strain"):
        yield from _within(getattr(material, key), *keys, key)
    yield from _within(material.misfit or 0.0, *keys, "misfit")


def of(config: Config) -> Iterator[Parameter]:
    typed = {name.strip().lower(): name for name in config.materials}
    for number, name in enumerate(config.mesh.material_names):
        keys = ("materials", typed[name]) if number else ("material",)
        material = config.by_name[name]
        yield from (Parameter((*keys, key), getattr(material, key), number) for key in MAGNETIC)
        yield from _elastic(material, *keys) if config.coupled else ()
    if config.coupled:
        for key in Stress.model_fields:
            yield Parameter(("stress", key), getattr(config.stress, key))
        if config.mesh.defect_stiffness:
            yield from _within(config.mesh.defect_stiffness, "mesh", "defect_stiffness")
        for index, shape in enumerate(config.mesh.defects):
            if config.mesh.stiffness_of(index + 1) != 0:
                yield from _within(shape.stiffness, "mesh", "defects", index, "stiffness")
                yield from _within(shape.misfit or 0.0, "mesh", "defects", index, "misfit")
    for index, entry in enumerate(config.interfaces):
        yield from _within(entry.density, "interfaces", index)
    for index, term in enumerate(config.terms):
        yield from _within(term, "terms", index)
