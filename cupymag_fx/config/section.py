"""What every section of a config shares: strict keys, choices in any case, and plain messages."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from cupymag_fx.errors import InputError, suggestion


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, Section):
            return data
        if not isinstance(data, Mapping):
            raise ValueError(f"must be a mapping with keys from: {', '.join(cls.model_fields)}")
        for key in data:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'; {suggestion(key, cls.model_fields)}")
        return data


def pick(value: Any, choices: tuple[str, ...]) -> str:
    """The choice that `value` spells, in any letter case."""
    for option in choices:
        if str(value).strip().lower() == option.lower():
            return option
    if value is None:
        raise ValueError(f"is empty; choose from {', '.join(choices)}")
    raise ValueError(f"'{value}' is not known; {suggestion(value, choices)}")


def choice(*choices: str) -> BeforeValidator:
    return BeforeValidator(lambda value: pick(value, choices))


def beside_config(path: Path | str, info: ValidationInfo) -> Path:
    """Resolve a path against the config's folder; Windows separators are accepted."""
    folder = (info.context or {}).get("folder", Path())
    return (folder / Path(str(path).replace("\\", "/")).expanduser()).resolve()


ConfigPath = Annotated[Path, AfterValidator(beside_config)]


def validate[S: BaseModel](model: type[S], data: Any, folder: Path, prefix: str = "") -> S:
    """Build a section, or raise an InputError with one line for each bad key."""
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        lines = []
        for problem in error.errors():
            key = ".".join(str(part) for part in (prefix, *problem["loc"]) if part != "")
            text = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
            if problem["type"] == "missing":
                text = "is required"
            elif problem["type"] != "value_error":
                text += f", not {problem['input']!r}"
            lines.append(f"{key}: {text}" if key else text)
        raise InputError("\n".join(lines)) from None
