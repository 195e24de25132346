"""The manual's pages, their fenced blocks, and the commands within those."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
DOCS = ROOT / "docs"
INDEX = DOCS / "index.md"
MANUAL = sorted(DOCS.rglob("*.md"))
PAGES = [README, ROOT / "CONTRIBUTING.md", *MANUAL]


@dataclass(frozen=True)
class Example:
    """A fenced block, or one command of a block of shell."""

    language: str
    text: str
    line: int

    @property
    def words(self):
        return shlex.split(self.text.replace("\\\n", ""), comments=True)


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    text = read(page)
    for block in re.finditer(r"^ *```(.*)\n((?s:.*?))^ *```$", text, re.MULTILINE):
        found = Example(block[1], block[2], text.count("\n", 0, block.start(2)) + 1)
        yield from _commands(found) if found.language == "sh" else [found]


def _commands(block):
    lines = []
    for number, line in enumerate(block.text.splitlines(), block.line):
        lines.append(line)
        command = Example("sh", "\n".join(lines).strip(), number + 1 - len(lines))
        try:
            words = command.words
        except ValueError:  # It goes on in the next line, after a backslash or within quotes.
            continue
        lines = []
        if words:
            yield command
    assert not lines, f"line {block.line}: the block's last command does not end"
