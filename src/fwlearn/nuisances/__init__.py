"""These are the nuisance functions that an estimand may declare.

They are means, probabilities, quantiles, densities, hazards and bridges. Each checks, fits and
assesses itself on the rows that it is given, and knows nothing of folds. `base.py` describes the
interface that they share.

Columns are known by their roles: "y" is the outcome, "a" the treatment, "z" an instrument or the
treatment proxies, and "w" the outcome proxies. A binary treatment is coded 1 for the treated, 0 for
the controls, and -1 for rows in an arm that is not being compared. In shapes, n counts the rows.
"""
