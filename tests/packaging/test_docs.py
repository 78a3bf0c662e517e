"""The manual names all of the public surface, and what it names exists."""

import json
import re
import runpy
from contextlib import suppress
from functools import cache
from typing import get_args

import pytest
import typer
from pydantic import ValidationError

import kneecast
from kneecast import spans
from kneecast.model import storage
from kneecast.telemetry import open_logs, window
from kneecast_services.cli.app import COMMANDS
from kneecast_services.cli.program import build_app
from kneecast_services.cli.schema import MESSAGES
from kneecast_services.forecaster import roll_up
from kneecast_services.importer.fingerprint import LEDGER_VERSION
from kneecast_services.runtime import metrics
from kneecast_services.settings import Settings, load_settings
from kneecast_services.store.migrate import FORMAT_VERSION as STORE_VERSION
from tests.support.processes import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def examples(language):
    """The fenced blocks of one language in the whole manual, each with its page's name."""
    found = [(page.name, text) for page in PAGES for text in re.findall(rf"```{language}\n(.*?)```", read(page), re.S)]
    assert found
    return found


def setting_names(section=Settings):
    for name, field in section.model_fields.items():
        inner = [each for each in (field.annotation, *get_args(field.annotation)) if hasattr(each, "model_fields")]
        yield from setting_names(inner[0]) if inner else [name]


@cache
def options_by_command():
    """The options of each command, by its full name, such as `models import`."""
    found = {}
    for name in COMMANDS:
        command = typer.main.get_command(build_app(COMMANDS, name)).commands[name]
        subcommands = {f"{name} {word}": each for word, each in getattr(command, "commands", {}).items()}
        for full_name, each in ({name: command} | subcommands).items():
            found[full_name] = {option for one in each.params for option in (*one.opts, *one.secondary_opts)}
    return found


def library_names():
    modules = kneecast, kneecast.evaluation, kneecast.planning, kneecast.simulation
    return [name for module in modules for name in module.__all__]


def metric_names():
    return [each.name for each in metrics.REGISTRY.collect() if each.name.startswith("kneecast_")]


def message_fields():
    return {field for message in MESSAGES.values() for field in message.model_fields}


@pytest.mark.parametrize(
    ("pages", "names"),
    [
        ("reference.md", setting_names),
        ("reference.md", metric_names),
        ("library.md", library_names),
        ("data.md reference.md", message_fields),
    ],
    ids=["settings", "metrics", "library", "messages"],
)
def test_the_docs_list_the_public_surface(pages, names):
    text = "".join(read(DOCS / page) for page in pages.split())
    wanted = list(names())
    assert wanted
    assert [name for name in wanted if not re.search(rf"[`.\"]{name}(_total)?[` (\"]", text)] == []


def test_the_reference_is_as_the_code_would_write_it():
    page = read(DOCS / "reference.md")
    assert runpy.run_path(str(DOCS / "build_reference.py"))["filled"](page) == page, "run docs/build_reference.py"


def test_the_commands_in_examples_exist_with_their_options():
    options = options_by_command()
    lines = [
        (page, line) for page, text in examples("sh") for line in re.findall(r"^\s*kneecast ([^#\n]*)", text, re.M)
    ]
    assert lines
    for page, line in lines:
        words = line.split()
        known = options.get(" ".join(words[:2])) or options[words[0]]
        assert {word for word in words if word.startswith("--")} <= known, f"{page}: kneecast {line}"


def test_the_example_settings_load(tmp_path):
    for _, text in examples("toml"):
        (tmp_path / "kneecast.toml").write_text(text, encoding="utf-8")
        assert load_settings(tmp_path / "kneecast.toml").model_fields_set


def is_a_message(value):
    """Whether some message has all of these fields, and accepts their values."""
    for message in MESSAGES.values():
        with suppress(ValidationError):
            if message.model_validate(value).model_fields_set == set(value):
                return True
    return False


def test_the_example_messages_are_valid():
    values = [(page, json.loads(one)) for page, text in examples("json") for one in re.split(r"(?<=})\s+(?={)", text)]
    assert [(page, value) for page, value in values if not is_a_message(value)] == []


def test_the_stored_formats_have_the_versions_that_the_reference_gives():
    versions = {
        "The store's tables": STORE_VERSION,
        "A window": window.FORMAT_VERSION,
        "A checkpoint": open_logs.STATE_VERSION,
        "A model": storage.FORMAT_VERSION,
        "The ledger": LEDGER_VERSION,
        "A roll-up": roll_up.FORMAT_VERSION,
        "A span": spans.FORMAT_VERSION,
    }
    text = read(DOCS / "reference.md")
    assert [what for what, version in versions.items() if not re.search(rf"\| {what}[^|]*\| {version} \|", text)] == []


def anchors(page):
    """The names by which GitHub links to a page's headings."""
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", read(page), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page))]
    assert links
    broken = []
    for page, path, anchor in links:
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken, "\n".join(broken)


def test_the_readme_links_to_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in read(PAGES[0])] == []


def test_the_files_and_folders_that_the_docs_name_exist():
    homes = ROOT, ROOT / "shared/kneecast", ROOT / "services/kneecast_services"
    pages = DOCS / "architecture.md", DOCS / "method.md", ROOT / "CONTRIBUTING.md"
    paths = [path for page in pages for path in re.findall(r"`([\w/]+(?:/|\.py|\.yml))`", read(page))]
    assert paths
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []
