"""This is the Forster-Warmuth smoother: series regression, shrunk where the data are thin.

It knows no causality. Start at `smooth.fit_smooth`, which builds a ladder of ever larger bases
(`ladder`), fits each by least squares (`solve`), and averages them by their risks (`sizing`).
"""
