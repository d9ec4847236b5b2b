"""From a parameter file, or a mapping, to validated parameters whose errors name the line."""

import copy
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from breedreml._config.consistency import conflicts
from breedreml._config.limits import MAX_YAML_BYTES
from breedreml._config.schema import Parameters, Section, UnknownKey
from breedreml._config.text import TextFile
from breedreml._config.yaml_reader import Location, read_yaml
from breedreml._runtime.errors import InputError, suggestion


@dataclass(frozen=True)
class Origin:
    """Where each value came from."""

    source: str = "parameters"
    lines: dict[Location, int] = field(default_factory=dict)
    overridden: tuple[Location, ...] = ()
    path: Path | None = None

    def where(self, *location: str | int) -> str:
        name = ".".join(part for part in location if isinstance(part, str))
        if any(location[: len(changed)] == changed for changed in self.overridden):
            return f"--set {name}"
        known = next((location[:size] for size in range(len(location), 0, -1) if location[:size] in self.lines), None)
        is_changed = any(changed[: len(location)] == location for changed in self.overridden)
        source = self.source + " with --set" * is_changed
        return ", ".join(filter(None, [source, f"line {self.lines[known]}" if known else "", name]))


def _in_document(document: Any, location: Location) -> Location:
    """The parts of pydantic's location that are the user's keys, without its names for the types it tried."""
    kept = []
    for part in location:
        if (isinstance(document, dict) and part in document) or (
            isinstance(document, list) and isinstance(part, int) and part < len(document)
        ):
            document = document[part]  # type: ignore[index]
            kept.append(part)
    return tuple(kept)


def _in_words(value: Any) -> str:
    kinds = {type(None): "empty", list: "a list", dict: "a mapping"}
    return kinds.get(type(value)) or f"'{str(value)[:60]}'"


def _causes(error: Any, document: Any) -> Iterator[tuple[Location, int, str]]:
    """Each cause with its place, and a rank: among a value's possible types, the lowest says most."""
    location = _in_document(document, error["loc"])
    context = error.get("ctx", {})
    given = error["input"]
    if isinstance(context.get("error"), UnknownKey):
        yield from (((*location, key), 0, message) for key, message in context["error"].messages.items())
    elif error["type"] == "value_error":
        yield location, 0, str(context["error"])
    elif error["type"] == "missing" and isinstance(error["loc"][-1], str):
        yield (*location, error["loc"][-1]), 0, "this key is required."
    elif error["type"] == "missing":
        yield location, 0, "the list is too short."
    elif error["type"] == "too_long":
        yield location, 0, (f"{context['actual_length']} items are more than the limit of {context['max_length']}.")
    elif error["type"] == "literal_error" and isinstance(given, str) and context["expected"] != "'free'":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        yield location, 1, f"'{given[:60]}' is not a known value. {suggestion(given, choices)}"
    else:
        wanted = error["msg"].removeprefix("Input ").split(",")[0]
        if error["type"] == "model_type":
            wanted = "should be a mapping of keys to values"
        rank = 2 + error["type"].endswith("_type")
        yield location, rank, f"the value {wanted[0].lower()}{wanted[1:]}, but is {_in_words(given)}."


def _explain(failure: ValidationError, document: Any, origin: Origin) -> str:
    causes = sorted(
        (cause for error in failure.errors()[:200] for cause in _causes(error, document)), key=lambda cause: cause[1]
    )
    best: dict[Location, str] = {}
    for location, _, message in causes:
        best.setdefault(location, message)
    deepest = [place for place in best if not any(other != place and other[: len(place)] == place for other in best)]
    return "\n".join(f"{origin.where(*place)}: {best[place]}" for place in deepest[:20])


def _override(document: dict[str, Any], location: Location, value: Any) -> None:
    for key in map(str, location[:-1]):
        inner = document.get(key)
        if not isinstance(inner, dict):
            inner = {"file": inner} if isinstance(inner, str) and key in ("data", "pedigree", "genotypes") else {}
        document[key] = inner = dict(inner)  # a copy, as an alias may share it
        document = inner
    document[str(location[-1])] = value


def parse_overrides(assignments: tuple[str, ...]) -> dict[str, Any]:
    """From `key.path=value` texts, whose values are YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key:
            raise InputError(f"--set {assignment}: write it as key.path=value.")
        overrides[key] = read_yaml(value, f"--set {key}")[0]
    return overrides


def load(source: Path | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> tuple[Parameters, Origin]:
    changed = tuple(tuple(key.split(".")) for key in overrides or {})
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
        raise InputError(
            f"{origin.source}: {'the file is empty' if document is None else 'this is no parameter file'}. "
            "It needs the keys 'data' and 'model'."
        )
    for location, value in zip(changed, (overrides or {}).values(), strict=True):
        _override(document, location, value)
    try:
        parameters = Parameters.model_validate(document, context={"folder": origin.path.parent if origin.path else ""})
    except ValidationError as failure:
        raise InputError(_explain(failure, document, origin)) from None
    if messages := [f"{origin.where(*location)}: {message}" for location, message in conflicts(parameters)]:
        raise InputError("\n".join(messages))
    return parameters, origin


def named_files(value: Any, name: str = "") -> Iterator[tuple[str, Path]]:
    """Every input path in the parameters, with its key."""
    if isinstance(value, Path) and name != "output":
        yield name, value
    elif isinstance(value, Section | dict):
        for key, inner in dict(value).items():
            yield from named_files(inner, name if key == "file" else f"{name}.{key}".lstrip("."))


def json_schema() -> dict[str, Any]:
    """The JSON Schema, with the short forms that the validators accept."""
    schema = Parameters.model_json_schema()

    def widen(node: Any) -> Any:
        if isinstance(node, list):
            return [widen(item) for item in node]
        if not isinstance(node, dict):
            return node
        node = {key: widen(value) for key, value in node.items() if not (key == "title" and isinstance(value, str))}
        if node.get("type") == "string" and "enum" not in node and "const" not in node:
            node["type"] = ["string", "number"]
        elif node.get("type") == "array" and node.get("items", {}).get("type") == ["string", "number"]:
            node["type"] = ["array", "string", "number"]
        return node

    schema = widen(schema)
    sections = Section.__subclasses__()
    for section in sections + [inner for outer in sections for inner in outer.__subclasses__()]:
        if section.__name__ in schema["$defs"]:
            schema["$defs"][section.__name__]["type"] = ["object", "string" if section.shorthand else "null"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "breedreml parameter file", **schema}
