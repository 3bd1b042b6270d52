"""The mathematics of each model, on rows in memory. Nothing here knows of Dask."""
