"""The engine carries out a fit: it cross-fits, scores, corrects and smooths.

`pipeline.py` lists the steps in order. Nothing here names a particular estimand.

These words are used throughout:

score: a row's pseudo-outcome, with the parts that make it up.
first stage: fitting the nuisance models, and scoring the rows that they did not see.
second stage: averaging the scores, and smoothing them over the `by` columns.
repeat: one random division of the rows into folds. A `Split` is a pair (repeat, fold).
unit: what is sampled independently, which is a cluster or else a row.
group: one combination of the levels of the categorical `by` columns.
parts: a table held in pieces, in memory or on Dask. A chunk is the rows of one piece.
findings: the record of diagnostics, warnings and safeguards, to which each step adds.
"""
