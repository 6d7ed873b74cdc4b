"""These questions bound the answer under hidden confounding, from the scores of a fit."""
