"""The request, the census of columns, roles and folds. Nothing here fits a model."""
