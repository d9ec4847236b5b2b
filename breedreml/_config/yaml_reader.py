"""YAML without its traps.

Every scalar stays text until the schema says what it must be, so `007` and `no` are labels where labels
belong, and `1e-8` is a number where a number belongs. A repeated key is an error.
"""

from collections.abc import Iterator
from typing import Any

import yaml

from breedreml._config.limits import MAX_YAML_DEPTH, MAX_YAML_VALUES
from breedreml._runtime.errors import InputError

Location = tuple[str | int, ...]
HINTS = {"\t": " Indent with spaces, not tabs.", "```": " Remove the code fence."}


class _Builder:
    def __init__(self, events: Iterator[Any], source: str) -> None:
        self.events, self.source = events, source
        self.lines: dict[Location, int] = {}
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0

    def fail(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self.source}, line {event.start_mark.line + 1}: {cause}")

    def build(self, event: Any, location: Location) -> Any:
        self.lines.setdefault(location, event.start_mark.line + 1)
        if len(location) > MAX_YAML_DEPTH:
            raise self.fail(event, f"values are nested deeper than the limit of {MAX_YAML_DEPTH}.")
        before, value = self.values, None
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.fail(event, f"the alias *{event.anchor} refers to nothing that is complete before it.")
            value, size = self.anchors[event.anchor]
            self.values += size
        elif event.tag and not event.tag.endswith(":str"):
            raise self.fail(event, f"the YAML tag '{event.tag}' has no meaning here.")
        elif isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in ("", "~", "null") else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [
                self.build(item, (*location, index)) for index, item in enumerate(self.until(yaml.SequenceEndEvent))
            ]
        else:
            value = self.mapping(location)
        self.values += 1
        if self.values > MAX_YAML_VALUES:
            raise self.fail(
                event, f"with its aliases expanded, the file holds more than the limit of {MAX_YAML_VALUES:,} values."
            )
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = value, self.values - before
        return value

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def mapping(self, location: Location) -> dict[str, Any]:
        result: dict[str, Any] = {}
        key: Any
        for key in self.until(yaml.MappingEndEvent):
            if type(key) is not yaml.ScalarEvent:
                raise self.fail(key, "a key must be a plain name.")
            if key.value in result:
                raise self.fail(
                    key, f"the key '{key.value}' is repeated; it is also on line {self.lines[(*location, key.value)]}."
                )
            self.lines[(*location, key.value)] = getattr(key.start_mark, "line", 0) + 1
            result[key.value] = self.build(next(self.events), (*location, key.value))
        return {**result.pop("<<"), **result} if isinstance(result.get("<<"), dict) else result


def read_yaml(text: str, source: str) -> tuple[Any, dict[Location, int]]:
    """The document, and the line of each value in it."""
    builder = _Builder(yaml.parse(text.replace("\xa0", " "), getattr(yaml, "CBaseLoader", yaml.BaseLoader)), source)
    documents = []
    try:
        for event in builder.events:
            if isinstance(event, yaml.NodeEvent) and (document := builder.build(event, ())) is not None:
                documents.append(document)
                if len(documents) > 1:
                    raise builder.fail(event, "a second YAML document begins here. Remove the '---' line.")
    except yaml.MarkedYAMLError as error:
        number = getattr(error.problem_mark, "line", 0)
        line = [*text.split("\n"), ""][min(number, text.count("\n") + 1)]
        hint = next((advice for mark, advice in HINTS.items() if mark in line), "")
        raise InputError(f"{source}, line {number + 1}: this is not valid YAML: {error.problem}.{hint}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}: this is not valid YAML: {str(error).splitlines()[0]}.") from None
    return (documents[0] if documents else None), builder.lines
