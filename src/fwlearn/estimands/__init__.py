"""Each estimand has a file here, which gives its roles, its nuisances and its formula.

A *role* is a column that it reads, such as the outcome "y" or the treatment "a". A *nuisance* is a
model that its formula needs, such as the propensity. An estimand fits nothing itself, and knows no
folds, smoother or results.
"""
