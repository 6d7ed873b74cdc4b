"""Estimate the answer in subgroups, such as men and women, taking one covariate at a time."""
