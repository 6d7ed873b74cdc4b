"""This package holds `Fit` and `Fits`, the objects that `fw.fit` returns.

Their methods do little themselves, and call the functions in `questions/` and `present/`.
"""
