"""YAML to plain data, with bounded size, no duplicate keys and no surprising numbers."""

import re
from pathlib import Path
from typing import Any

import yaml

from cupymag_fx.errors import InputError
from cupymag_fx.files import UNDECODABLE, decode, read_bytes

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 100_000

_WORDS = {
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    **dict.fromkeys(("", "~", "null")),
    ".nan": float("nan"),
    ".inf": float("inf"),
    "-.inf": -float("inf"),
}


def _scalar(text: str) -> Any:
    """YAML 1.1 would read 1e-11 as text, 010 as 8 and 1:30 as 90."""
    if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
        return int(text)
    if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
        return float(text)
    return _WORDS.get(text.lower(), text)


class _Builder:
    def __init__(self) -> None:
        self.values = 0

    def build(self, node: yaml.Node, path: tuple[str, ...]) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or len(path) > MAX_DEPTH:
            raise InputError(f"its aliases expand past {MAX_VALUES} values or {MAX_DEPTH} levels")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, str(i))) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        if UNDECODABLE in node.value:
            raise InputError(
                f"line {node.start_mark.line + 1}: '{node.value}' is not UTF-8; save it as UTF-8"
            )
        return node.value if getattr(node, "style", None) else _scalar(node.value)

    def _mapping(self, node: yaml.MappingNode, path: tuple[str, ...]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = str(self.build(key_node, path))
            line = key_node.start_mark.line + 1
            if key in own:
                raise InputError(f"line {line}: duplicate key '{'.'.join((*path, key))}'")
            value = self.build(value_node, (*path, key))
            if key == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key] = value
        return merged | own


def parse(text: str, source: str) -> Any:
    try:
        depth = 0
        for event in yaml.parse(text, Loader=yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise InputError(f"it is nested deeper than {MAX_DEPTH} levels")
        root = yaml.compose(text, Loader=yaml.SafeLoader)
        return None if root is None else _Builder().build(root, ())
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; use spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise InputError(f"{source}: line {line}: not valid YAML: {error.problem}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(
            f"{source}: line {line}: remove the control character U+{error.character:04X}"
        ) from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: a config may have at most {MAX_BYTES} bytes")
    data = parse(decode(read_bytes(path)), str(path))
    if not isinstance(data, dict):
        raise InputError(f"{path}: must hold keys such as 'material:' and 'mesh:'")
    return data
