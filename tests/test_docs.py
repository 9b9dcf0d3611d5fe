"""The manual's links lead somewhere, and it leaves out no command or key."""

import re
from pathlib import Path

import click
import pytest
from pydantic import BaseModel

from gateway.cli.main import abegate
from gateway.config.schema import Config, ExportConfig

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def is_broken(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return not target.exists() or (anchor and anchor not in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    assert list(filter(is_broken, links)) == []


def test_the_readme_leads_to_every_page():
    assert [p.name for p in PAGES[1:] if f"(docs/{p.name})" not in PAGES[0].read_text()] == []


def commands(command, words):
    if not isinstance(command, click.Group):
        return [words]
    context = click.Context(command)
    return [
        found
        for name in command.list_commands(context)
        for found in commands(command.get_command(context, name), f"{words} {name}".strip())
    ]


def test_every_command_is_listed():
    listed = re.findall(
        r"(?m)^\| \[?`([a-z ]+?)(?: [A-Z\[].*?)?`", (ROOT / "docs/commands.md").read_text()
    )
    assert sorted(listed) == sorted(commands(abegate, ""))


def test_every_key_is_described():
    def keys(model):
        for name, field in model.model_fields.items():
            is_section = isinstance(field.annotation, type) and issubclass(
                field.annotation, BaseModel
            )
            yield from (
                keys(field.annotation) if is_section and name != "roles" else [field.alias or name]
            )

    text = (ROOT / "docs/configuration.md").read_text()
    wanted = {*keys(Config), *keys(ExportConfig)} - {"export"}
    assert [key for key in sorted(wanted) if not re.search(rf"[`.]{key}`", text)] == []
