"""Find how different the missing outcomes would have to be to change a conclusion."""
