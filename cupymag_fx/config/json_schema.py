"""The config's JSON Schema, for completion in editors. `cupymag-fx check` is stricter."""

import types
import typing
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from cupymag_fx.config.functions import Function
from cupymag_fx.config.interfaces import CONSTANTS, Interface
from cupymag_fx.config.material import PRESETS
from cupymag_fx.config.schema import Config
from cupymag_fx.config.studies import STUDIES, Stage
from cupymag_fx.forms import energies, states, torques

type Schema = dict[str, Any]

_QUANTITY = {"type": ["number", "string"], "description": "in SI, or with a unit such as '10 nm'"}
_PLAIN: dict[Any, Schema] = {bool: {"type": "boolean"}, int: {"type": "integer"}, Any: {}}
_PLAIN |= {float: _QUANTITY, type(None): {"type": "null"}}
_BUILT_IN = {"terms": energies, "torques": torques, "initial": states}
# Keys that are also typed in a shorter way.
_ALSO: dict[tuple[str, str], Schema] = {
    ("MeshSpec", "size"): _QUANTITY,
    ("MeshSpec", "periodic"): {
        "anyOf": [{"enum": ["xyz", "xy", "z", "none", False]}, {"type": "array"}]
    },
    ("MeshSpec", "clamped"): {"type": ["string", "integer"]},
    ("Material", "preset"): {"enum": list(PRESETS)},
}


def _function(key: str) -> Schema:
    use: Schema = {"type": "string", "description": "FILE.py:FUNCTION, or a built-in name"}
    use["examples"] = list(_BUILT_IN[key].BUILT_IN) if key in _BUILT_IN else []
    return {"anyOf": [use, {"type": "object", "properties": {"use": use}, "required": ["use"]}]}


def _section(model: type[BaseModel]) -> Schema:
    properties = {}
    for key, field in model.model_fields.items():
        own = _of(field.annotation, key)
        own = (
            {"anyOf": [_ALSO[model.__name__, key], own]} if (model.__name__, key) in _ALSO else own
        )
        has_default = isinstance(field.default, bool | int | float | str)
        properties[key] = own | ({"default": field.default} if has_default else {})
    required = [key for key, field in model.model_fields.items() if field.is_required()]
    found: Schema = {"type": "object", "properties": properties, "additionalProperties": False}
    if "preset" in properties:
        return found | {"anyOf": [{"required": required}, {"required": ["preset"]}]}
    return found | {"required": required}


def _of(kind: Any, key: str) -> Schema:
    origin = get_origin(kind)
    parts = get_args(kind)
    if isinstance(kind, typing.TypeAliasType):
        return _of(kind.__value__, key)
    if isinstance(origin, typing.TypeAliasType):  # a Triple
        return _of(types.GenericAlias(tuple, parts * 3), key)
    if origin is typing.Annotated:
        return _of(parts[0], key)
    if origin in (typing.Union, types.UnionType):
        return {"anyOf": [_of(part, key) for part in parts]}
    if origin is typing.Literal:
        return {"enum": list(parts)}
    if origin is tuple:
        length = {} if parts[-1] is ... else dict.fromkeys(("minItems", "maxItems"), len(parts))
        return {"type": "array", "items": _of(parts[0], key)} | length
    if origin is dict:
        return {"type": "object", "additionalProperties": _of(parts[1], key)}
    if kind is Stage:
        return {"anyOf": [_section(study) for study in STUDIES.values()]}
    if kind is Interface:
        own: Schema = dict.fromkeys((*CONSTANTS, "gap"), _QUANTITY)
        own |= {"between": {"type": ["array", "string"]}, "use": {"type": "string"}}
        return {"type": "object", "properties": own, "required": ["between"]}
    if kind is Function:
        return _function(key)
    if kind not in _PLAIN and issubclass(kind, BaseModel):
        return _section(kind)
    return _PLAIN.get(kind, {"type": "string"})


def json_schema() -> Schema:
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "cupymag-fx config"}
    return head | _section(Config)
