"""These modules find where the data inform the answer, and where they do not."""
