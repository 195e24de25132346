import pandas as pd
import pytest

from workflows.simulations.__main__ import main


@pytest.mark.slow
def test_the_quick_studies_write_their_tables_and_resume(tmp_path):
    main(output=tmp_path)
    tables = {n: pd.read_csv(tmp_path / f"simulation-{n}.csv") for n in (1, 2, 3, 4)}
    for study in (1, 2):
        assert not tables[study][["not_converged", "diverged"]].to_numpy().any()
        assert (tables[study].median_mse < 0.5).all()
    assert (
        tables[3].query("setting == 1").drop(columns="setting").min(numeric_only=True) == 1
    ).all()
    assert all((tmp_path / f"simulation-{n}.png").stat().st_size for n in tables)

    lost, *kept = sorted((tmp_path / "replicates").glob("1-*"))
    lost.unlink()
    before = [path.stat().st_mtime_ns for path in kept]
    main([1], output=tmp_path)
    assert [path.stat().st_mtime_ns for path in kept] == before
    again = pd.read_csv(tmp_path / "simulation-1.csv")
    pd.testing.assert_series_equal(again.median_mse, tables[1].median_mse)
