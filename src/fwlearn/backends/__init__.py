"""The backends run tasks, on threads or on Dask. They know no statistics."""
