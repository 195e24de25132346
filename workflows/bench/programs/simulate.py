"""Usage: simulate.py STUDY OPTIONS, where OPTIONS are the arguments of `simulate_study` as JSON."""

import json
import sys

from mssm_dist.importers.simulate import simulate_study

if __name__ == "__main__":
    simulate_study(sys.argv[1], **json.loads(sys.argv[2]))
