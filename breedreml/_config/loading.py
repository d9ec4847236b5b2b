"""From a parameter file, or a mapping, to validated parameters whose errors name the line."""

import copy
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from breedreml._config.consistency import conflicts
from breedreml._config.schema import Parameters, Section
from breedreml._config.validation_messages import explain, starts_with
from breedreml._config.yaml_reader import Location, read_yaml
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen
from breedreml._runtime.limits import MAX_YAML_BYTES
from breedreml._runtime.text_files import TextFile


@frozen
class Origin:
    """Where each value came from: a line of the parameter file, or --set."""

    source: str = "parameters"
    lines: dict[Location, int] = field(default_factory=dict)
    overridden: tuple[Location, ...] = ()
    path: Path | None = None

    def where(self, *location: str | int) -> str:
        """The place of a value, to begin a message with, as in "params.yaml, line 7, model.traits"."""
        name = ".".join(part for part in location if isinstance(part, str))
        if any(starts_with(location, changed) for changed in self.overridden):
            return f"--set {name}"
        source = self.source
        if any(starts_with(changed, location) for changed in self.overridden):
            source += " with --set"
        parts = [source, self._line_of(location), name]
        return ", ".join(part for part in parts if part)

    def _line_of(self, location: Location) -> str:
        """The line of a value, or if the file lacks the value, that of the nearest section around it."""
        while location:
            if location in self.lines:
                return f"line {self.lines[location]}"
            location = location[:-1]
        return ""


def _override(document: dict[str, Any], location: Location, value: Any) -> None:
    """Set a value in the document, making the sections that lead to it. False takes a random term out."""
    *section_names, last_key = map(str, location)
    section = document
    for name in section_names:
        given = section.get(name)
        if isinstance(given, dict):
            inner = dict(given)  # a copy, as an alias may share it
        elif isinstance(given, str | list) and name in ("data", "pedigree", "genotypes"):
            inner = {"file": given}
        else:
            inner = {}
        section[name] = inner
        section = inner
    if section_names == ["model", "random"] and last_key in section and value in (False, "false"):
        del section[last_key]
    else:
        section[last_key] = value


def parse_overrides(assignments: tuple[str, ...]) -> dict[str, Any]:
    """Parse the `key.path=value` texts of --set, whose values are YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key:
            raise InputError(f"--set {assignment}: write it as key.path=value.")
        overrides[key] = read_yaml(value, f"--set {key}").value
    return overrides


def _error(findings: Iterable[tuple[Location, str]], origin: Origin) -> InputError:
    return InputError("\n".join(f"{origin.where(*location)}: {message}" for location, message in findings))


def load(source: Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> tuple[Parameters, Origin]:
    """Read and validate the parameters. `overrides` maps dotted keys to the values that replace the file's."""
    overrides = overrides or {}
    changed = tuple(tuple(key.split(".")) for key in overrides)
    if isinstance(source, Path):
        text = TextFile(source).read(MAX_YAML_BYTES)
        if re.search(r"^DATAFILE\s*(#.*)?$", text, re.MULTILINE):
            raise InputError(f"{source}: this is a BLUPF90 file. Translate it with: breedreml import-blupf90 {source}")
        document, lines = read_yaml(text, str(source))
        origin = Origin(str(source), lines, changed, source)
    else:
        document = copy.deepcopy(dict(source))
        origin = Origin(overridden=changed)
    if not isinstance(document, dict):
        cause = "the file is empty" if document is None else "this is no parameter file"
        raise InputError(f"{origin.source}: {cause}. It needs the keys 'data' and 'model'.")
    for location, value in zip(changed, overrides.values(), strict=True):
        _override(document, location, value)
    folder = origin.path.parent if origin.path else ""
    try:
        parameters = Parameters.model_validate(document, context={"folder": folder})
    except ValidationError as failure:
        raise _error(explain(failure, document).items(), origin) from None
    if findings := list(conflicts(parameters)):
        raise _error(findings, origin)
    return parameters, origin


def named_files(value: Any, name: str = "") -> Iterator[tuple[str, Path]]:
    """Every input path in the parameters, with its key."""
    if isinstance(value, Path) and name != "output":
        yield name, value
    elif isinstance(value, list):
        for number, inner in enumerate(value, start=1):
            yield from named_files(inner, f"{name}.{number}")
    elif isinstance(value, Section | dict):
        for key, inner in dict(value).items():
            inner_name = name if key == "file" else f"{name}.{key}".lstrip(".")  # data.file is called just data
            yield from named_files(inner, inner_name)
