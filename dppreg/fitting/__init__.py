"""Check the options of a fit, and turn them into what an engine takes."""
