"""Import a table, and print the CPU time of that and the process's peak memory.

Usage: import_table.py TABLE STUDY OPTIONS_AS_JSON
"""

import json
import resource
import sys
import time

from mssm_dist import import_study

table, path, options = sys.argv[1:]
start = time.process_time()
study = import_study(table, path, **json.loads(options))
seconds = time.process_time() - start
# macOS counts bytes, and Linux kibibytes.
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
print(json.dumps({"cpu_seconds": seconds, "peak_bytes": peak, "n_values": study["eeg"].size}))
