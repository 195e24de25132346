import asyncio
import operator
import subprocess
import sys

import pytest

from mssm_dist.jobs.cluster import deferred_pickle, dispatch
from mssm_dist.jobs.cluster.dispatch import Dispatcher
from mssm_dist.jobs.run import tasks, worker_monitor


def test_futures_at_any_depth_of_the_arguments_become_their_results(client):
    dispatcher = Dispatcher(client, lambda _: None)
    two, three = (dispatcher.share("number", n) for n in (2, 3))
    found = dispatcher.submit("join", operator.add, [two, {"n": three}], [two])
    assert dispatcher.result(found) == [2, {"n": 3}, 2]


def test_a_transfer_that_outlasts_many_reports_is_made_once(client, monkeypatch):
    reports, transfers, gather = [], [], client._gather_remote

    async def slow(*arguments):
        transfers.append(len(reports))
        while len(reports) < transfers[0] + 3:
            await asyncio.sleep(0.01)
        return await gather(*arguments)

    monkeypatch.setattr(dispatch, "_TICK_SECONDS", 0.02)
    monkeypatch.setattr(client, "_gather_remote", slow)
    dispatcher = Dispatcher(client, reports.append)
    assert dispatcher.result(dispatcher.share("number", 7)) == 7
    assert len(transfers) == 1


def test_a_tasks_own_timeout_is_its_error(client):
    def give_up():
        raise TimeoutError("no answer")

    dispatcher = Dispatcher(client, lambda _: None)
    with pytest.raises(TimeoutError, match="no answer"):
        dispatcher.result(dispatcher.submit("ask", give_up))


@pytest.mark.slow
def test_a_fresh_worker_opens_a_task_and_an_examination_at_once():
    task, look = (
        deferred_pickle.dumps(callable, [entry])[0]
        for entry in (tasks.survey, worker_monitor.WorkerMonitor)
    )
    script = f"""
import asyncio
from concurrent.futures import ThreadPoolExecutor
from mssm_dist.jobs.cluster import deferred_pickle

running = ThreadPoolExecutor().submit(deferred_pickle.run, {task!r})
print(asyncio.run(deferred_pickle.run_in_thread({look!r})), running.result())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True True\n"
