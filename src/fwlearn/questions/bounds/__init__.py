"""Bounds under hidden confounding, from the scores of a finished fit."""
