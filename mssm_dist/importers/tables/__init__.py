"""Import tables, wide or long: text files, Parquet, xlsx, DataFrames and xarray Datasets."""
