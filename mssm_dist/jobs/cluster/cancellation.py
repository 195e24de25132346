"""Stopping a running task that nobody wants any more. Dask itself would let it run to its end."""

from distributed import Reschedule, get_worker


def stop_if_cancelled(_progress: object = None) -> None:
    """Within a task, raise `Reschedule` if the task has been cancelled. Elsewhere do nothing.

    Dask then drops the task, or runs it anew if it has been asked for again meanwhile.
    """
    try:
        worker = get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
    except (ValueError, KeyError):
        return
    if task is None or task.state == "cancelled":
        raise Reschedule
