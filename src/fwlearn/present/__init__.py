"""This package makes words, plots and reports from plain records. It never imports `Fit`."""
