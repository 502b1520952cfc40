"""Parts (size terms, formulations and solvers) and the registry of their short names."""

import dataclasses
from typing import Any, ClassVar, Self, dataclass_transform

from esmopt.errors import InputError, unknown_name

_registered: dict[tuple[str, str], type["Part"]] = {}


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,)
)
class Part:
    """A small immutable value whose annotated class attributes are its fields.

    ``class Mine(SizeTerm, name="mine")`` defines a part and registers it. A subclass
    without a name works as an object, but stays out of :func:`esmopt.variants`.
    """

    kind: ClassVar[str] = "part"
    name: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, name: str | None = None) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False)(cls)
        cls.name = name or cls.__name__
        if name is None:
            return
        holder = _registered.get((cls.kind, name), cls)
        # Running a notebook cell again redefines a class, which must keep its name.
        if (holder.__module__, holder.__qualname__) != (cls.__module__, cls.__qualname__):
            raise InputError(
                f"The {cls.kind} name {name!r} belongs to {holder.__name__}. Choose another."
            )
        _registered[cls.kind, name] = cls

    def __post_init__(self) -> None:
        """Check the fields. Subclasses extend this."""

    @classmethod
    def registered(cls) -> dict[str, type[Self]]:
        """Return the registered subclasses by short name."""
        return {name: part for (_, name), part in _registered.items() if issubclass(part, cls)}

    @classmethod
    def unregister(cls) -> None:
        """Remove this class from the registry."""
        if _registered.get((cls.kind, cls.name)) is cls:
            del _registered[cls.kind, cls.name]

    @classmethod
    def resolve(cls, part: Self | str) -> Self:
        """Return `part` itself, or the default part of that short name."""
        if isinstance(part, cls):
            return part
        known = cls.registered()
        if not isinstance(part, str):
            raise InputError(
                f"Expected a {cls.kind} or its name ({', '.join(known)}), not {part!r}. "
                "Pass an instance, with parentheses after the class."
            )
        if part not in known:
            raise unknown_name(cls.kind, part, known)
        return known[part]()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the fields, and with `deep` those of nested parts, as scikit-learn does."""
        params = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for key, value in list(params.items()):
            if deep and isinstance(value, Part):
                params |= {f"{key}__{inner}": item for inner, item in value.get_params().items()}
        return params

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. ``size__power=2`` reaches a nested part."""
        fields = self.get_params(deep=False)
        for key in sorted(changes):
            outer, _, inner = key.partition("__")
            if outer not in fields or (inner and not isinstance(fields[outer], Part)):
                raise unknown_name(f"field of {type(self).__name__}", key, self.get_params())
            fields[outer] = (
                fields[outer].replace(**{inner: changes[key]}) if inner else changes[key]
            )
        return type(self)(**fields)

    def __sklearn_clone__(self) -> Self:
        return self

    def __repr__(self) -> str:
        changed = (
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        )
        return f"{type(self).__name__}({', '.join(changed)})"
