"""These questions are about treatment rules: the search for one, and what it gains."""
