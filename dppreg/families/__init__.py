"""What the response means. Nothing outside this room asks which family it has.

`base` says what a family owns. `gaussian` and `estimates` make a quadratic form. The
others are a `glm` with one of the `links`, or `cox`, and make a loss. `lookup` finds one
by name.
"""

from dppreg.families import binomial, counts, cox, gamma, gaussian  # noqa: F401
from dppreg.families.base import Family
from dppreg.families.lookup import check_family, family_from_state

__all__ = ["Family", "check_family", "family_from_state"]
