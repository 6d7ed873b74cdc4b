"""`Fit` and `Fits` are thin fronts, whose methods hand each question to `questions/`."""
