"""Check the options of a fit, choose an engine, and run it."""
