"""This package turns influence values and a sampling design into intervals, bands and tests."""
