"""Each kind of input has a module here. A source finds cells; `typed` decides what they mean."""
