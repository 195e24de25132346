"""What the fork server of `launching` imports, so that each worker starts with it."""

from mssm_dist.service.launching import load_for_good

load_for_good("distributed", "mssm_dist.service.tasks")
