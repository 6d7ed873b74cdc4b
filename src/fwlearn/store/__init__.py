"""This package holds the records of a finished fit, and saves and loads them in every format.

It knows neither how a fit is made nor how it is shown.
"""
