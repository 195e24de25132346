"""Usage: simulate.py STUDY OPTIONS, where OPTIONS are those of the simulation as JSON."""

import json
import sys

from mssm_dist.importers.simulate import simulate_study
from mssm_dist.importers.simulate_continuous import ContinuousStudy
from mssm_dist.importers.simulate_crossed import CrossedStudy

if __name__ == "__main__":
    options = json.loads(sys.argv[2])
    if "continuous" in options:
        ContinuousStudy(**options["continuous"]).write(sys.argv[1])
    elif "items" in options:
        del options["trials"]
        CrossedStudy(**options).write(sys.argv[1])
    else:
        simulate_study(sys.argv[1], **options)
