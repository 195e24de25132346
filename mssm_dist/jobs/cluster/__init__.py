"""Starting Dask workers and sending them tasks. Nothing here knows what a job is."""
