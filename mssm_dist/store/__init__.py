"""The Zarr stores of studies, results and saved models, and their declared formats."""
