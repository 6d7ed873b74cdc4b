"""One module for each kind of input. A source finds cells; `typed` decides what they mean."""
