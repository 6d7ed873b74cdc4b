"""Learners take arrays and return a predictor.

They are the default learner, users' estimators and the solver of moment equations. They know no
roles, folds or estimands.
"""
