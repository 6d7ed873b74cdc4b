"""The default learner fits a penalised additive model, and then boosted trees."""
