"""These modules solve conditional moment equations, for proxies and shadow variables."""
