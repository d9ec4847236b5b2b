"""The docs' commands run, their parameter files are valid, and their links lead somewhere."""

import os
import re
import shlex

import pytest

from breedreml._config import schema
from breedreml._config.yaml_reader import read_yaml
from tests.support import ROOT, command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_console(text):
    """Lines that begin with $ are commands. The others are what the last one prints."""
    said = ""
    for line in filter(None, text.splitlines()):
        if line.startswith("$ cd "):
            os.chdir(line[5:])
        elif line.startswith("$ "):
            said = command(*shlex.split(line)[2:])
        else:
            assert line in said.splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if kind == "yaml":
            schema.Parameters.model_validate({"data": "d", "model": {"traits": ["y"]}} | read_yaml(block, page.name)[0])
            if name := re.match(r"# (\S+\.yaml)\n", block):
                (tmp_path.cwd() / name[1]).write_text(block)
        elif kind == "console":
            run_console(block)
        elif kind == "python":
            exec(block, {})
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in [
            title.lower().replace(" ", "-")
            for title in re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
        ]


def test_every_key_is_documented():
    text = (ROOT / "docs/parameters.md").read_text(encoding="utf-8")
    for section in (
        value for value in vars(schema).values() if isinstance(value, type) and issubclass(value, schema.Section)
    ):
        for name, field in section.model_fields.items():
            assert re.search(
                rf"^\| `{field.alias or name}` \|.*\| {re.escape(field.description)}", text, re.MULTILINE
            ), name
