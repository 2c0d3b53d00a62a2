"""Named tuples that kernels pass by address.

Numba passes a tuple of arrays word by word, at every call. For the fifty arrays of a
chain that takes longer than most steps, and minutes to compile.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model

from dppreg.support.intrinsics import intrinsic


class _Reference(types.Type):
    def __init__(self, whole: Any) -> None:
        self.whole = whole
        super().__init__(f"Reference({whole})")


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        address = manager.lookup(numba_type.whole).get_value_type().as_pointer()
        super().__init__(manager, numba_type, address)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: Any, name: str) -> Any:  # type: ignore[override]
        field = reference.whole[reference.whole.fields.index(name)]
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Reference)
def _get(context: Any, builder: Any, reference: Any, address: Any, name: str) -> Any:
    index = reference.whole.fields.index(name)
    field = cgutils.gep_inbounds(builder, address, 0, index)
    nested = isinstance(reference.whole[index], types.BaseNamedTuple)
    return field if nested else builder.load(field)


@intrinsic
def by_reference(context: Any, whole: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(whole)(whole), generate
