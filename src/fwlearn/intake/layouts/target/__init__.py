"""This layout gives the answer for a target table, from models that a study fits."""
