"""The plain engines, in NumPy, for any likelihood and any allowed set. Read these first.

`listed` sums over every model. `chain` samples them, and `run` says for how long. The
tuned engines compute the same posterior, and are tested against these.
"""
