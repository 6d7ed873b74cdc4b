"""These modules copy a user's scikit-learn estimator, give it its inputs and recalibrate it."""
