import pytest
from distributed import Client, LocalCluster

import mssm_dist as md
from mssm_dist.design.layout import choose_layout, layout_for
from tests.jobs.head import CHANNELS, head_frame


@pytest.fixture(scope="session")
def client():
    """Two workers in this process, so that tests can patch what they run."""
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="session")
def frame():
    return head_frame()


@pytest.fixture
def make_job(tmp_path):
    def make(frame, **settings):
        study = tmp_path / "study.zarr"
        channels = [name for name in frame if name in CHANNELS] or None
        md.import_study(
            frame,
            study,
            series=["subject", "trial"],
            time="time",
            channels=channels,
            overwrite=True,
        )
        return md.Job(study=study, output=tmp_path / "fits.zarr", **settings)

    return make


@pytest.fixture
def product_form(monkeypatch):
    """Send jobs down the path of a large study. Small ones would go row by row, as `fit` does."""

    def choose(design, rows, series, **options):
        layout, chosen = choose_layout(design, rows, series, **options)
        if options["keep_series"]:
            return layout_for(design, layout.grouping, rows, series), series
        return layout, chosen

    monkeypatch.setattr("mssm_dist.design.plan.choose_layout", choose)


@pytest.fixture
def small_shards(monkeypatch):
    """Cut a study of a dozen trials into several shards."""
    monkeypatch.setattr("mssm_dist.jobs.run.sharded.ROWS_PER_SHARD", 1_200)
