"""Learners take arrays and return a predictor.

This package has the default learner, the wrapper for a user's estimator, and the solver of moment
equations. They all work on plain arrays, and know nothing of roles, cross-fitting or estimands.
"""
