"""Each question that a fit answers has a file or a folder here.

A question is a function of the `Result`, which is all that a saved fit holds. If it needs the rows
again it also takes `Scored`, which holds each row's held-out pseudo-outcome, or "score".
"""
