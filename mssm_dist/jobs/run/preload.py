"""What the fork server of the command line imports, so that each worker starts with it."""

from mssm_dist.jobs.cluster.processes import import_and_freeze

import_and_freeze("distributed", "mssm_dist.jobs.run.overlap")
