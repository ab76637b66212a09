"""`--set KEY.PATH=VALUE` applied to config data."""

import copy
import re
from collections.abc import Iterable
from typing import Any

from cupymag_fx.config import yaml_text
from cupymag_fx.errors import InputError


def split(assignment: str) -> tuple[str, str]:
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"'{assignment}' must have the form KEY.PATH=VALUE")
    return key.strip(), text.strip()


def _slot(container: Any, part: str, key: str) -> Any:
    if isinstance(container, dict):
        return part
    if not isinstance(container, list):
        raise InputError(f"{key}: cannot look up '{part}' in the value {container!r}")
    if not part.isdecimal() or int(part) >= len(container):
        raise InputError(f"{key}: '{part}' must be a list index below {len(container)}")
    return int(part)


def apply(data: dict[str, Any], assignments: Iterable[str]) -> dict[str, Any]:
    data = copy.deepcopy(data)
    for assignment in assignments:
        key, text = split(assignment)
        if not text or text.startswith("#"):  # as from a shell variable that is not set
            raise InputError(f"'{assignment}' gives no value; write null to clear a key")
        *parents, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
        container = data
        for part in parents:
            slot = _slot(container, part, key)
            if isinstance(container, dict) and container.get(slot) is None:
                container[slot] = {}
            container = container[slot]
        container[_slot(container, last, key)] = yaml_text.parse(text, key)
    return data
