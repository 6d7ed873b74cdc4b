"""Each way in which a table becomes units has a file or a folder here."""
