import io
from pathlib import Path

import matplotlib
import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray

from mssm_dist.plot.truth import curves_against_truth


@pytest.mark.slow
def test_the_demo_fits_and_draws_beside_what_is_already_there(run):
    Path("mssm-dist-demo").mkdir()
    Path("mssm-dist-demo/curves.png").write_text("mine")
    finished = run("demo")
    assert finished.status == 0
    assert "Warning" not in finished.err
    commands = [line.split()[2] for line in finished.err.splitlines() if line.startswith("$ ")]
    assert commands == ["import", "fit", "test", "report"]
    assert "10 channels: 10 ok" in finished.err
    assert "unrelated - related" in finished.out.split("Significant clusters")[1]
    assert Path("mssm-dist-demo/curves.png").read_text() == "mine"
    picture = Path("mssm-dist-demo-2/curves.png")
    assert str(picture) in finished.out
    assert matplotlib.image.imread(picture).std() > 0.05
    report = picture.with_name("report.html")
    assert finished.out.splitlines()[-1].endswith(str(report))
    assert report.read_text().count('<section class="channel"') == 10
    assert report.read_text().count('<section class="effect"') == 1


def test_dollar_signs_in_a_picture_stay_text():
    name = r"$\nonsense$"
    values = (("channel", "row"), np.zeros((1, 2)))
    columns = dict.fromkeys(["fit", "lower", "upper", "truth"], values)
    curves = xarray.Dataset(columns, {"channel": [name]})
    figure = curves_against_truth(curves, pd.Series([0.0, 1.0]), pd.Series([name, name]), name)
    drawing = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    assert drawing.getvalue().count(f">{name}</text>") == 3
