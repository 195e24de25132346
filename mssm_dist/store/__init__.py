"""The Zarr stores of studies, results and saved models, and the ways into a study."""
