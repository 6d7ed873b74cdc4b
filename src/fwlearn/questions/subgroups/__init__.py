"""This question takes the answer in the groups of one column at a time."""
