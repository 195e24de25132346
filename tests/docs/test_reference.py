"""The manual names what the product has and nothing else, and its links lead somewhere."""

import dataclasses
import re
from functools import reduce
from importlib.util import find_spec

import pytest
import typer

import mssm_dist as md
from mssm_dist.cli.main import app
from tests.docs.pages import DOCS, PAGES, README, ROOT, examples, read

COMMANDS = typer.main.get_command(app).commands
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    assert page == README or f"docs/{page.name}" in read(README)


@every_page
def test_every_command_parses_whether_or_not_it_can_run_here(page):
    for words in (example.words for example in examples(page) if example.language == "sh"):
        if "mssm-dist" in words:
            name, *arguments = words[words.index("mssm-dist") + 1 :]
            assert COMMANDS[name].make_context(name, arguments).args == []
        elif words[:2] == ["python", "-m"]:
            assert find_spec(words[2]), words
        elif words[0] == "make":
            assert f"\n{words[1]}:" in read(ROOT / "Makefile")


@every_page
def test_every_name_and_file_that_a_page_mentions_exists(page):
    for name in re.findall(r"(?<![\w.])md\.(\w+(?:\.\w+)?)", read(page)):
        reduce(getattr, name.split("."), md)
    paths = re.findall(r"(?<![\w/])(?:mssm_dist|deploy|workflows|tests)/[\w./-]*\w", read(page))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def in_code(*pages):
    """The words that stand between backticks."""
    code = " ".join(re.findall(r"`([^`\n]+)`", "\n".join(read(DOCS / page) for page in pages)))
    return set(re.findall(r"[\w-]+", code))


def test_the_reference_lists_every_public_name():
    members = [name for kind in (md.Model, md.Results) for name in vars(kind) if name[0] != "_"]
    settings = [field.name for field in dataclasses.fields(md.Control)]
    names = {*md.__all__, *md.families.__all__, *md.plot.__all__, *members, *settings}
    assert names - in_code("api.md") == set()


def test_the_reference_lists_every_job_key():
    assert set(md.Job.model_fields) - in_code("jobs.md") == set()


def test_the_reference_lists_every_command_and_exactly_the_flags():
    options = (option for command in COMMANDS.values() for option in command.params)
    flags = {flag for option in options for flag in option.opts if flag.startswith("--")}
    listed = in_code("cli.md")
    assert set(COMMANDS) <= listed
    assert {word for word in listed if word.startswith("--")} == flags | {"--help", "--version"}
