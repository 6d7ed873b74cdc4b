"""These questions ask about the curve itself: its values, slopes, shape and best line."""
