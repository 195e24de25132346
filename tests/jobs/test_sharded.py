from dataclasses import replace

import numpy as np
import pytest
from dask.sizeof import sizeof

from mssm_dist.jobs.run import sharded, tasks
from mssm_dist.jobs.run.preparation import prepare
from mssm_dist.jobs.run.strategy import choose_strategy
from tests.jobs.head import FORMULA, assert_same_fit, fit_alone, head_frame

pytestmark = pytest.mark.usefixtures("product_form")


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(sharded, "ROWS_PER_SHARD", 5_000)


@pytest.fixture(scope="module")
def jittered():
    return head_frame(jitter=True, channels=2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "sparse"},
        {"solver": "qr", "formula": "eeg ~ type + s(time, k=8)"},
        {"formula": 'I(eeg / 2) ~ s(time) + s(time, subject, bs="fs", m=1, k=5) + offset(w)'},
    ],
    ids=str,
)
def test_a_sharded_fit_equals_the_fit_in_one_process(client, jittered, make_job, options):
    options = {"formula": FORMULA} | options
    results = make_job(jittered, channels=["Pz"], strategy="sharded", **options).run(client=client)
    assert_same_fit(results["Pz"], fit_alone(jittered, "Pz", **options), jittered)


@pytest.mark.slow
def test_a_sharded_fit_takes_missing_shards_and_estimates_ar1(client, frame, make_job):
    frame = frame.assign(Pz=frame.Pz.where((frame.index > 6_000) & (frame.index % 11 > 0)), Cz=1.0)
    job = make_job(
        frame, formula=FORMULA, channels=["Cz", "Pz"], strategy="sharded", ar1="estimate"
    )
    results = job.run(client=client)
    assert list(results.table().status) == ["failed", "ok"]
    assert_same_fit(results["Pz"], fit_alone(frame, "Pz", ar1="estimate"), frame)


@pytest.mark.slow
def test_only_sums_of_the_borders_size_travel_in_the_loop(client, jittered, make_job, monkeypatch):
    job = make_job(jittered, formula=FORMULA, channels=["Cz"], strategy="sharded")
    layout, sizes, total = prepare(job).plan.layout, {}, sharded.RemoteShards.total
    assert layout.shared

    def measured(self, work, combine, name):
        result = total(self, work, combine, name)
        sizes[name] = result
        return result

    monkeypatch.setattr(sharded.RemoteShards, "total", measured)
    seen = []
    job.run(client=client, progress=seen.append)
    elimination = sizes["traces"]
    assert {form.matrix.shape for form in elimination.wiggliness} == {(layout.n_border,) * 2}
    assert sizes["border"].grams[0].levels is None
    assert sizeof(sizes["curvature"]) < 1000
    history = max((progress.reml for progress in seen), key=len)
    assert len(history) > 2
    assert (np.diff(history) <= 0).all()


@pytest.mark.slow
def test_an_error_in_a_shard_fails_its_channel_alone(client, jittered, make_job, monkeypatch):
    original = tasks._observe_channel

    def broken(context, series, channel):
        if channel.name == "Cz":
            raise ZeroDivisionError("no luck")
        return original(context, series, channel)

    monkeypatch.setattr(tasks, "_observe_channel", broken)
    table = make_job(jittered, formula=FORMULA, strategy="sharded").run(client=client).table()
    assert list(table.status) == ["failed", "ok"]
    assert "no luck" in table.message["Cz"]


def test_auto_shards_only_what_is_too_large_or_too_slow(jittered, make_job):
    plan = prepare(make_job(jittered, formula=FORMULA)).plan
    roomy = {name: {"nthreads": 1, "memory_limit": 8e9} for name in "abcd"}
    cramped = {name: {"nthreads": 1, "memory_limit": 1e6} for name in "ab"}
    large = replace(plan, n_rows=2_000_000)
    assert choose_strategy("auto", plan, 1, roomy).name == "channels"
    assert choose_strategy("auto", large, 1, roomy).name == "sharded"
    assert choose_strategy("auto", large, 64, roomy).name == "channels"
    assert choose_strategy("auto", replace(large, has_own_grids=False), 1, roomy).name == "channels"
    assert "GB" in choose_strategy("auto", plan, 64, cramped).reason
