"""This layout fits models on a study, and estimates for the population in a target table."""
