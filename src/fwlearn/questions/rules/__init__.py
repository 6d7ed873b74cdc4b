"""Treatment rules: the search for one, and its value."""
