"""The read-only Jobs page, and all use of the internals of Dask's dashboard."""

import sys
from collections.abc import Callable, Sequence
from importlib.resources import files
from secrets import token_hex

from distributed import Scheduler
from tornado import template, web

from mssm_dist.jobs.status import LIVE, JobStatus, activity, duration

_PAGE = "jobs"
_MOST_ENDED_JOBS = 20
_TRACE_WIDTH, _TRACE_HEIGHT = 240, 48
# The template escapes every value. The policy is a second guard, and allows no other host.
_POLICY = "default-src 'self'; script-src 'nonce-{0}'; style-src 'self' 'nonce-{0}'"
_TEMPLATE = template.Template(
    files("mssm_dist.jobs.scheduler").joinpath("jobs.html").read_text(encoding="utf-8"),
    name="jobs.html",
)


def add_jobs_page(scheduler: Scheduler, statuses: Callable[[], list[JobStatus]]) -> None:
    # Dask's own routes are tried first, so this one can match under any dashboard prefix.
    route = (rf"(?:/.*)?/{_PAGE}", _JobsHandler, {"statuses": statuses})
    scheduler.http_application.add_application(web.Application([route]))
    # Importing Dask's dashboard where it is switched off would load Bokeh on the event loop.
    dashboard = sys.modules.get("distributed.dashboard.scheduler")
    if hasattr(dashboard, "template_variables"):
        dashboard.template_variables(scheduler)["pages"].append(_PAGE)  # type: ignore[union-attr]


class _JobsHandler(web.RequestHandler):
    def initialize(self, statuses: Callable[[], list[JobStatus]]) -> None:
        self._statuses = statuses

    def get(self) -> None:
        nonce = token_hex(16)
        self.set_header("Content-Security-Policy", _POLICY.format(nonce))
        self.set_header("Cache-Control", "no-store")
        self.write(render(self._statuses(), nonce))


def render(statuses: Sequence[JobStatus], nonce: str) -> bytes:
    """The live jobs, and then the latest that have ended, newest first."""
    live = [status for status in reversed(statuses) if status["state"] in LIVE]
    ended = [status for status in reversed(statuses) if status["state"] not in LIVE]
    return _TEMPLATE.generate(
        jobs=live + ended[:_MOST_ENDED_JOBS],
        n_hidden=len(ended[_MOST_ENDED_JOBS:]),
        nonce=nonce,
        live=LIVE,
        activity=activity,
        duration=duration,
        trace=_trace,
    )


def _trace(values: Sequence[float]) -> str:
    """The points of a line through the values, in the picture's coordinates."""
    low, high = min(values), max(values)
    across, up = _TRACE_WIDTH / max(len(values) - 1, 1), _TRACE_HEIGHT / (high - low or 1)
    return " ".join(f"{n * across:.1f},{(high - value) * up:.1f}" for n, value in enumerate(values))
