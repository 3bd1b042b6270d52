"""Each estimator as Dask tasks."""
