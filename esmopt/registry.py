"""Parts, such as size terms, formulations and solvers, and the registry of their short names."""

import dataclasses
import functools
import inspect
from collections.abc import Iterator
from numbers import Real
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np

from esmopt._support.markup import fields_html
from esmopt._support.names import is_same
from esmopt.errors import InputError, unknown_name

_registered: dict[tuple[str, str], type["Part"]] = {}
_kinds: dict[str, type["Part"]] = {}


class Default(float):
    """A field's default number, which the data may replace. The same number from a user is kept."""


def _check_annotated(cls: type) -> None:
    """Raise if a subclass gives an inherited field a new default without an annotation.

    A dataclass would silently ignore that default.
    """
    inherited = getattr(cls, "__dataclass_fields__", {}) and dataclasses.fields(cls)
    for name in {field.name for field in inherited} & set(vars(cls)):
        if name not in inspect.get_annotations(cls):
            raise InputError(unannotated(cls, name))


def unannotated(cls: type, name: str) -> str:
    """Return the message for an attribute that is not a field because it has no annotation."""
    value = getattr(cls, name)
    return (
        f"{cls.__name__}.{name} has no annotation, so it is not a field of this class. "
        f"Write `{name}: {type(value).__name__} = {value!r}`."
    )


def _explaining(init: Any) -> Any:
    """Wrap a constructor, so that an argument which names an unannotated attribute is explained."""

    @functools.wraps(init)
    def explained(self: Any, *arguments: Any, **fields: Any) -> None:
        for name in fields.keys() - self.__dataclass_fields__.keys():
            if hasattr(type(self), name) and not callable(getattr(type(self), name)):
                raise InputError(unannotated(type(self), name))
        init(self, *arguments, **fields)

    return explained


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,)
)
class Part:
    """Base class of size terms, losses, norms, kernels, shapes, formulations and solvers.

    A part is immutable. Its annotated class attributes are its fields, as in a dataclass.

    ``class Mine(SizeTerm, name="mine")`` defines a part and registers it under a short name, which
    can then be passed in place of the object. A subclass without a name works as an object, but is
    not listed by :func:`esmopt.variants`.
    """

    kind: ClassVar[str] = "part"
    name: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, name: str | None = None) -> None:
        _check_annotated(cls)
        dataclasses.dataclass(frozen=True, kw_only=True, repr=False)(cls)
        cls.__init__ = _explaining(cls.__init__)  # type: ignore[method-assign]
        _kinds.setdefault(cls.kind, cls)
        cls.name = name or cls.__name__
        if name is None:
            return
        for field in dataclasses.fields(cls):
            if field.init and field.default is field.default_factory is dataclasses.MISSING:
                raise InputError(
                    f"{cls.__name__} is registered as {name!r}, so it must work with no arguments, "
                    f"but its field {field.name} has no default. Give it one, or drop the name."
                )
        holder = _registered.get((cls.kind, name), cls)
        # Running a notebook cell again redefines a class, which must keep its name.
        if (holder.__module__, holder.__qualname__) != (cls.__module__, cls.__qualname__):
            raise InputError(
                f"The {cls.kind} name {name!r} is already registered for {holder.__name__}. "
                "Choose another name."
            )
        _registered[cls.kind, name] = cls

    def __post_init__(self) -> None:
        """Check the fields. Subclasses extend this."""

    @classmethod
    def registered(cls) -> dict[str, type[Self]]:
        """Return a dict from each short name to the registered subclass that has it."""
        return {name: part for (_, name), part in _registered.items() if issubclass(part, cls)}

    @classmethod
    def defaults(cls) -> list[Self]:
        """Return each registered subclass with its default fields.

        :meta private:
        """
        return [part() for part in cls.registered().values()]

    @classmethod
    def unregister(cls) -> None:
        """Remove this class from the registry."""
        if _registered.get((cls.kind, cls.name)) is cls:
            del _registered[cls.kind, cls.name]

    @classmethod
    def resolve(cls, part: Self | str) -> Self:
        """Return `part` itself if it is an instance, or else build the part that has this name.

        Parameters
        ----------
        part : Part or str
            An instance, or a short name such as "box". A name gives a part with its default fields.

        Returns
        -------
        Part
        """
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
        """Return the fields by name, as a scikit-learn estimator returns its parameters.

        Parameters
        ----------
        deep : bool, default True
            Also return the fields of nested parts, under keys such as ``loss__margin``.

        Returns
        -------
        dict
        """
        params = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for key, value in list(params.items()):
            if deep and isinstance(value, Part):
                params |= {f"{key}__{inner}": item for inner, item in value.get_params().items()}
        return params

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed.

        Parameters
        ----------
        **changes : dict
            New values by field name. A key such as ``loss__margin`` changes a field of a nested
            part.

        Returns
        -------
        Part
        """
        fields = self.get_params(deep=False)
        nested: dict[str, dict[str, Any]] = {}
        for key in sorted(changes):
            outer, _, inner = key.partition("__")
            if inner and outer in changes and not isinstance(fields.get(outer), Part):
                # A part that was just given by its name is a part once it is in place.
                fields[outer] = getattr(self.replace(**{outer: changes[outer]}), outer)
            if outer not in fields and outer in vars(type(self)):
                raise InputError(unannotated(type(self), outer))
            if outer not in fields or (inner and not isinstance(fields[outer], Part)):
                raise unknown_name(f"field of {type(self).__name__}", key, self.get_params())
            if inner:
                nested.setdefault(outer, {})[inner] = changes[key]
            else:
                fields[outer] = changes[key]
        return type(self)(
            **fields | {key: fields[key].replace(**own) for key, own in nested.items()}
        )

    def defines(self, method: str) -> bool:
        """Tell whether this part overrides a method of its base class.

        Solvers use this to find out whether a part has an optional method.

        Parameters
        ----------
        method : str
            The name of the method, such as "prox".

        Returns
        -------
        bool
        """
        owners = [kind for kind in type(self).__mro__ if method in vars(kind)]
        return len(owners) > 1

    def probes(self) -> Iterator[tuple[str, Any]]:
        """Yield methods by name, each with an argument at which it must not return NaN.

        :meta private:
        """
        yield from ()

    def nan_fault(self) -> str | None:
        """Return a description of the first of :meth:`probes` that gives NaN, or None.

        :meta private:
        """
        for method, argument in self.probes():
            with np.errstate(all="ignore"):
                if self.defines(method) and np.isnan(getattr(self, method)(argument)).any():
                    at = " ".join(np.array2string(argument, precision=3).split())
                    return f"the {self.kind} {self!r} returns NaN from {method}({at})"
        return None

    def __lt__(self, other: object) -> bool:
        return _sort_key(self) < _sort_key(other)

    def __gt__(self, other: object) -> bool:
        return _sort_key(self) > _sort_key(other)

    def __sklearn_clone__(self) -> Self:
        return self

    def _repr_html_(self) -> str:
        fields = self.get_params(deep=False)
        return fields_html(type(self).__name__, {name: repr(v) for name, v in fields.items()})

    def __repr__(self) -> str:
        changed = (
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if not is_default(getattr(self, field.name), field.default)
        )
        return f"{type(self).__name__}({', '.join(changed)})"


def is_default(value: Any, default: Any) -> bool:
    """Tell whether a value is a field's default, and not a user's choice of a :class:`Default`."""
    if isinstance(default, Part) and type(value) is type(default):
        own = value.get_params(deep=False)
        return all(is_default(own[k], v) for k, v in default.get_params(deep=False).items())
    return is_same(value, default) and isinstance(value, Default) >= isinstance(default, Default)


def redefined(value: object, base: type) -> frozenset[str]:
    """Return the names of the methods and properties of `base` that `value`'s class overrides."""
    members = inspect.getmembers_static(base, lambda member: hasattr(member, "__get__"))
    return frozenset(
        name
        for name, member in members
        if not name.startswith("__") and inspect.getattr_static(type(value), name) is not member
    )


def is_plain(part: object, stock: type) -> bool:
    """Tell whether a part is the built-in `stock`, or a subclass that computes the same.

    This is the rule for every fast path and every bound that is derived for a built-in part. A
    subclass may add members and change its fields' defaults, but override nothing else.
    """
    kind: Any = type(part)
    return kind is stock or (issubclass(kind, stock) and _inherits_all(kind, stock))


@functools.lru_cache(maxsize=256)
def _inherits_all(kind: type, stock: type) -> bool:
    free = {"name", *(field.name for field in dataclasses.fields(stock))}
    return all(
        inspect.getattr_static(kind, name) is member
        for name, member in inspect.getmembers_static(stock)
        if not name.startswith("__") and name not in free
    )


def kind_of(kind: str) -> Any:
    """Return the base class of a kind of part, such as "formulation"."""
    return _kinds[kind]


def _sort_key(value: object) -> tuple[Any, ...]:
    """Return a key that orders a mixed column of results: None, numbers, parts, and then text."""
    if isinstance(value, Part):
        return 2, value.name, [_sort_key(field) for field in value.get_params(deep=False).values()]
    return (0,) if value is None else (1, value) if isinstance(value, Real) else (3, str(value))
