"""What the fork server of `launching` imports, so that each worker starts with it."""

from mssm_dist.jobs.cluster.launching import load_for_good

load_for_good("distributed", "mssm_dist.jobs.run.tasks")
