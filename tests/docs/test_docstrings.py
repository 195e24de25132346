"""Every public docstring is in NumPy style, and its examples give what they show."""

import doctest
import inspect
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.importers.simulate import simulate_study
from tests.jobs.conftest import client  # noqa: F401
from tests.promises.surface import RETURNED

FORMULA = 'eeg ~ type + s(time, by=type, k=6) + s(time, subject, bs="fs", m=1, k=4)'


def public():
    """Functions, classes, and the methods of the classes that users call."""
    found = {
        f"{module.__name__}.{name}": value
        for module in (md, md.families, md.plot)
        for name in module.__all__
        if not inspect.ismodule(value := getattr(module, name))
    } | {kind.__name__: kind for kind in RETURNED if kind.__name__ not in md.__all__}
    methods = {
        f"{kind.__name__}.{name}": getattr(kind, name)
        for kind in (*RETURNED, md.Job, md.families.Likelihood)
        for name in vars(kind)
        if not name.startswith(("_", "model_")) and inspect.isroutine(getattr(kind, name))
    }
    return found | methods


PUBLIC = public()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_describes_each_parameter_and_the_result_and_has_an_example(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    assert "Examples\n--------\n" in text
    if inspect.isclass(value) and (value in RETURNED or issubclass(value, Exception)):
        return
    signature = inspect.signature(value)
    section = text.partition("Parameters\n----------\n")[2]
    heads = [line.partition(":")[0] for line in section.splitlines() if not line.startswith(" ")]
    described = {each.strip(" *") for head in heads for each in head.split(",")}
    assert set(signature.parameters) - {"self", "unknown"} <= described
    if not inspect.isclass(value) and signature.return_annotation not in (None, "None"):
        assert "Returns\n-------\n" in text


@pytest.fixture(scope="module")
def stores(tmp_path_factory, client):  # noqa: F811
    """What the examples may take for granted: a study, and the results of a job on it."""
    folder = tmp_path_factory.mktemp("examples")
    simulate_study(folder / "study.zarr", trials=96, channels=3, subjects=8, seed=0)
    md.Job(study=folder / "study.zarr", output=folder / "results.zarr", formula=FORMULA).run(
        client=client
    )
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_of_a_public_docstring_run(name, stores, client, tmp_path, monkeypatch):  # noqa: F811
    if "import_study(" not in inspect.getdoc(PUBLIC[name]):  # Those make a study of their own.
        shutil.copytree(stores, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {"md": md, "np": np, "pd": pd, "client": client, "address": client.scheduler.address}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.DocTestRunner(optionflags=flags).run(test)
    plt.close("all")
    assert attempted
    assert not failed
