"""A config file or mapping, in our format or CuPyMag's, to a checked case."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cupymag_fx.config import overrides, yaml_text
from cupymag_fx.config.schema import Config
from cupymag_fx.config.section import validate
from cupymag_fx.config.studies import Dynamics, Stage
from cupymag_fx.errors import InputError
from cupymag_fx.interchange.cupymag.config import CuPyMagConfig


@dataclass(frozen=True)
class Case:
    config: Config
    default_output: Path
    cupymag: CuPyMagConfig | None = None
    earlier: tuple[Stage, ...] = ()  # the stages before this one

    def stages(self) -> list["Case"]:
        """A case for each stage of a list of them."""
        stages = self.config.stages
        return [
            replace(
                self, config=self.config.model_copy(update={"study": stage}), earlier=stages[:k]
            )
            for k, stage in enumerate(stages)
        ]

    def physics(self) -> dict[str, Any]:
        """What a resumed run must share with the run that it continues.

        Defaults are left out, so that a later release's new keys do not count as changes.
        """
        config = self.config
        options: Any = {"mode": "json", "exclude_defaults": True, "context": {"identity": True}}
        data = config.model_dump(**options)
        if self.earlier:
            data["earlier_stages"] = [stage.model_dump(**options) for stage in self.earlier]
        for key in ("solver", "output", "magnetoelastic"):
            data.pop(key, None)
        data["magnetoelastic"] = config.coupled
        for key in ("file", "geometry"):
            data["mesh"].pop(key, None)  # compared by its contents
        data["mesh"].get("map", {}).pop("file", None)
        if isinstance(config.initial, Path):
            data["initial"] = "a saved state"
        dumped: list[Any] = [*data.get("earlier_stages", ()), data.get("study")]
        for stage, own in zip((*self.earlier, config.study), dumped):
            if isinstance(getattr(stage, "to", None), Path):
                own["to"] = "a saved state"
        if isinstance(config.study, Dynamics):
            data["solver"] = {"alpha": config.alpha}
        if self.cupymag:
            data["stop_condition"] = self.cupymag.simulation.stop_condition.model_dump(mode="json")
        return data


def from_data(data: Mapping[str, Any], folder: Path, name: str = "simulation") -> Case:
    if isinstance(data, dict) and CuPyMagConfig.recognises(data):
        cupymag = validate(CuPyMagConfig, data, folder)
        config = validate(Config, cupymag.translated(), folder)
        return Case(config, folder / cupymag.output.directory, cupymag)
    return Case(validate(Config, data, folder), Path("results") / name)


def from_file(path: Path, assignments: Iterable[str] = ()) -> Case:
    data = overrides.apply(yaml_text.read(path), assignments)
    try:
        return from_data(data, path.resolve().parent, path.stem)
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).split("\n"))) from None
