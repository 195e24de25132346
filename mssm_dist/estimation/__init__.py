"""From a plan and its shards, through the EFS loop, to an estimate with its warnings."""
