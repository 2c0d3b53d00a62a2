"""Frames of any library in, typed columns out; and which rows are used."""
