"""Jobs on Dask: the driver, its tasks and the clusters that run them."""
