"""Arrays in, a posterior out. Nothing here knows of labels, pandas or notes."""
