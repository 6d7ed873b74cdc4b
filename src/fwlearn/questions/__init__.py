"""Each question that a fit answers has a file or a folder here.

A question is a function of the saved `Result`, and of the `Scored` rows if it needs them again.
"""
