"""These modules smooth the scores into a curve, and learn a basis for many modifiers."""
