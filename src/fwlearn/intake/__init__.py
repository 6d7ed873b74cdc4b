"""This package turns a user's table into checked rows and folds. Nothing here fits a model.

`prepare.py` runs the steps in order, and is the place to start reading.
"""
