"""Penalized least-squares systems. Nothing here knows of terms, tables or Dask."""
