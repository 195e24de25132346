"""The manual's examples run as they are written, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mssm_dist as md

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def follow(page, folder):
    """Run the page's commands of ours, and then its Python as one script."""
    blocks = re.findall(r"```(sh|python)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    commands = [text for kind, text in blocks if kind == "sh" and text.startswith("mssm-dist")]
    (folder / "example.py").write_text("\n".join(text for kind, text in blocks if kind == "python"))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = "\n".join([*commands, "python example.py"])
    run = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_the_readme_runs(tmp_path):
    assert "upper" in follow(ROOT / "README.md", tmp_path)
    assert set(md.open_results(tmp_path / "fits.zarr").table().status) == {"ok"}


def test_the_tutorial_finds_an_effect_that_was_planted_at_one_channel(tmp_path):
    mne = pytest.importorskip("mne")
    random, times = np.random.default_rng(0), np.arange(-10, 90) / 100
    info = mne.create_info(["Fz", "C3", "Pz"], 100, "eeg").set_montage("easycap-M1")
    events = np.c_[100 * np.arange(12), np.zeros(12, int), 1 + np.arange(12) % 2]
    for subject in range(8):
        signal = random.normal(size=(12, 3, 100)) + random.normal(size=(12, 3, 1))
        signal[::2, 2] += 6 * np.exp(-(((times - 0.4) / 0.08) ** 2))
        epochs = mne.EpochsArray(1e-6 * signal, info, events, -0.1, {"face": 1, "house": 2})
        epochs.save(tmp_path / f"sub-{subject:02}-epo.fif", verbose="error")
    windows = follow(ROOT / "docs" / "tutorial.md", tmp_path).split("p_corrected")[-1]
    assert re.findall("Fz|C3|Pz", windows) == ["Pz"]
    assert (tmp_path / "figure.png").stat().st_size
    assert (tmp_path / "report.html").stat().st_size


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text("utf-8")


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    members = [name for kind in (md.Model, md.Results) for name in vars(kind) if name[0] != "_"]
    assert {*md.__all__, *md.families.__all__, *md.plot.__all__, *members} <= listed
