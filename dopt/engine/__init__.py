"""The Dask phases, and the clusters that run them."""
