"""This is the Forster-Warmuth smoother: series regression, shrunk where the data are thin.

It is plain regression, with nothing causal in it. Start at `smooth.fit_smooth`, which builds a
sequence of ever larger bases (`ladder`), fits each by least squares (`solve`), and averages the
fits with weights that depend on their estimated prediction errors (`sizing`).
"""
