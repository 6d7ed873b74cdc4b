"""Where tasks run: on threads, or on Dask. They know no statistics."""
