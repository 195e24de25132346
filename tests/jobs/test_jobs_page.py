from mssm_dist.jobs.cluster.progress import WAITING, Progress
from mssm_dist.jobs.run.status_publisher import TimeLeft
from mssm_dist.jobs.scheduler.jobs_page import render
from mssm_dist.jobs.status import JobStatus

MARKUP = '"><script>x</script>'


def status_with(**values):
    texts = dict.fromkeys(JobStatus.__annotations__, MARKUP)
    numbers = {"seconds_elapsed": 3725, "seconds_left": 95, "done": 1, "total": 2, "reml": []}
    channels = [{"channel": MARKUP, "status": "failed", "message": MARKUP}]
    rest = {"state": "running", "fitting": [], "counts": {"failed": 1}, "channels": channels}
    return texts | numbers | rest | values


def test_no_text_of_a_job_becomes_markup():
    assert b"<script>x" not in render([status_with()], nonce="n")


def test_a_sharded_fit_shows_its_reml_and_the_time_left():
    page = render([status_with(reml=[-1300.0, -1210.0, -1200.0])], nonce="n").decode()
    assert "-1,200.000 at update 3, last change +10" in page
    assert 'points="0.0,48.0 120.0,4.8 240.0,0.0"' in page
    assert "1 h 2 min so far" in page
    assert "about 1 min 35 s left" in page


def test_the_time_left_follows_the_pace_of_the_finished_channels():
    left = TimeLeft()
    assert left.seconds(Progress("cross-products", 3, 9), now=50) is None
    assert left.seconds(Progress("fit", 2, 10), now=100) is None
    assert left.seconds(Progress("fit", 4, 10), now=120) == 60
    assert left.seconds(Progress("fit", 4, 10), now=124) == 56
    assert left.seconds(Progress("fit", 4, 10), now=900) == 50
    assert left.seconds(Progress(WAITING, 0, 0), now=901) is None
