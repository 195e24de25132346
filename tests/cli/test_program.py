import io
import subprocess
import sys

import pytest

import mssm_dist as md
from mssm_dist.cli import terminal
from mssm_dist.cli.progress import progress_display


def test_the_version_is_the_packages(run):
    finished = run("--version")
    assert (finished.status, finished.out) == (0, f"mssm-dist {md.__version__}\n")


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "mssm_dist", "fit", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in finished.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "scipy", "zarr", "distributed", "matplotlib"}


def test_help_states_the_librarys_iteration_limit(run):
    assert f"[default: {md.Control().max_iter}]" in " ".join(run("fit", "--help").out.split())


def test_an_unknown_flag_is_bad_input_and_the_nearest_is_offered(run):
    finished = run("simulate", "study.zarr", "--trails", 9)
    assert finished.status == 2
    assert "--trials" in finished.err


def test_an_interrupt_ends_quietly_and_leaves_no_study(run, tmp_path, monkeypatch):
    def interrupt(_text):
        raise KeyboardInterrupt

    monkeypatch.setattr(terminal, "note", interrupt)
    finished = run("simulate", "study.zarr", "--trials", 9, "--channels", 1)
    assert (finished.status, finished.out) == (130, "")
    assert not list(tmp_path.iterdir())


def test_a_table_aligns_wide_letters_and_keeps_small_numbers(capsys):
    terminal.table({"name": ["脳波", "a"], "scale": [2.5e-11, None], "n": [1835270, 7]})
    assert capsys.readouterr().out.splitlines() == [
        "name       scale        n",
        "脳波  2.5000e-11  1835270",
        "a              -        7",
    ]


@pytest.mark.parametrize(
    ("text", "shown"),
    [("[b]µV :smile:", "[b]µV :smile:"), ("\x1b[2J\r\n", r"\x1b[2J\r\n"), ("\u202e", r"\u202e")],
)
def test_a_cell_is_only_ever_text(capsys, text, shown):
    terminal.table({"name": [text]})
    assert capsys.readouterr().out == f"name\n{shown}\n"


def test_a_log_gets_a_line_for_each_tenth_of_a_stage(capsys):
    with progress_display() as show:
        for done in range(1001):
            show("fit", done, 1000)
    lines = [f"fit: {done}/1000\n" for done in range(0, 1001, 100)]
    assert capsys.readouterr() == ("", "".join(lines))


def test_a_terminal_gets_bars_and_notes_between_them_stay_text(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    screen = Terminal()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with progress_display() as show:
        show("fit", 3, 8)
        terminal.note("Warning: [b]odd[/i]")
    assert "━" in screen.getvalue()
    assert "3/8" in screen.getvalue()
    assert "Warning: [b]odd[/i]" in screen.getvalue()
