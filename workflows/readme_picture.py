"""Draw the README's picture: a simulated N400 effect, fitted and tested on a whole head.

Run it as `python -m workflows.readme_picture docs/result.png`.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import mssm_dist as md
from mssm_dist.importers.simulate_crossed import CrossedStudy

STUDY = CrossedStudy(subjects=20, items=160, channels=32)


def draw(results: md.Results) -> Figure:
    test = results.effect("prime").test(over="subject")
    figure, (curves, head, scalp) = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
    md.plot.curves(results.means("prime").curves().sel(channel="Pz"), ax=curves)
    front_to_back = np.argsort(-results.positions[:, 1])
    md.plot.channel_time(test.isel(channel=front_to_back), ax=head)
    md.plot.scalp(test, window=(300, 500), ax=scalp)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    picture = parser.parse_args().picture
    with TemporaryDirectory() as folder:
        study, output = Path(folder, "study.zarr"), Path(folder, "fits.zarr")
        STUDY.write(study)
        job = md.Job(
            study=study, output=output, predictors=["prime"], item="item", smoothing="shared"
        )
        draw(job.run()).savefig(picture, dpi=115)


if __name__ == "__main__":
    main()
