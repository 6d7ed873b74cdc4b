"""This package holds what all others share: arrays, columns, rows, scores and diagnostics.

It knows no learner, smoother or estimand.
"""
