"""These are the steps that `pipeline` runs. They reach the rows only through `Parts`."""
