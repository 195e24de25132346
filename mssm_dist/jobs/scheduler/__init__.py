"""What lives in Dask's scheduler: the plugin that keeps the jobs, and the Jobs page."""
