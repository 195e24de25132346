"""The manual names what the product has and nothing else, and its links lead somewhere."""

import dataclasses
import re
import subprocess
import sys
from functools import reduce
from importlib.util import find_spec

import pytest
import typer

import mssm_dist as md
from mssm_dist.cli.main import app
from tests.docs.pages import DOCS, INDEX, MANUAL, PAGES, ROOT, examples, page_id, read

COMMANDS = typer.main.get_command(app).commands
every_page = pytest.mark.parametrize("page", PAGES, ids=page_id)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_overview_links_to_every_page():
    links = {f"]({page.relative_to(DOCS).as_posix()})" for page in MANUAL if page != INDEX}
    assert {link for link in links if link not in read(INDEX)} == set()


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


@pytest.mark.slow
def test_the_site_has_an_entry_for_every_public_name(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    run = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    entries = set(re.findall(r'id="mssm_dist\.([\w.]+)"', read(tmp_path / "reference/api.html")))
    members = {
        "families": md.families.__all__,
        "plot": md.plot.__all__,
        "Model": vars(md.Model),
        "Results": vars(md.Results),
        "Control": [field.name for field in dataclasses.fields(md.Control)],
    }
    names = {f"{owner}.{name}" for owner in members for name in members[owner] if name[0] != "_"}
    assert {*md.__all__, *names} - entries == set()


def test_the_reference_lists_every_job_key():
    assert set(md.Job.model_fields) - in_code("how-to/jobs.md") == set()


def test_the_reference_lists_every_command_and_exactly_the_flags():
    options = (option for command in COMMANDS.values() for option in command.params)
    flags = {flag for option in options for flag in option.opts if flag.startswith("--")}
    listed = in_code("reference/cli.md")
    assert set(COMMANDS) <= listed
    assert {word for word in listed if word.startswith("--")} == flags | {"--help", "--version"}
