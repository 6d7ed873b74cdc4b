"""These modules describe and adjust the held-out scores before they are averaged or smoothed."""
