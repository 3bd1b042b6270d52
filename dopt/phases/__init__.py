"""The methods as Dask tasks, under the names that the dashboard shows."""
