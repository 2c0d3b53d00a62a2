"""What the priors that users name have in common, and how a name finds its class."""

from dataclasses import astuple, dataclass
from typing import Any, ClassVar, TypeVar

Named = TypeVar("Named")


def named(base: type[Named]) -> dict[str, type[Named]]:
    """The subclasses that have a `name`. To define one is to make it available."""
    found = {}
    for child in base.__subclasses__():
        if name := vars(child).get("name"):
            found[name] = child
        found.update(named(child))
    return found


@dataclass(frozen=True)
class Hyperprior:
    """A prior that integrates a hyperparameter out. Its fields are its parameters."""

    name: ClassVar[str] = ""

    @property
    def spelling(self) -> Any:
        """As the user writes it, which is also how it is reported and saved."""
        return (self.name, *astuple(self)) if astuple(self) else self.name
