"""What an option is, and how a group of them holds the values of a call."""

import difflib
from collections.abc import Callable, Collection, Iterable
from dataclasses import KW_ONLY, dataclass, field
from functools import cache
from typing import Any, Generic, Self, TypeVar, cast

from mcstream.errors import UsageError

Value = TypeVar("Value")


@dataclass
class Option(Generic[Value]):
    """One row of the table. As an attribute of a call's options it is the parsed value, or None if none was given."""

    parse: Callable[[str, Any], Value]  # takes the flag, for its errors, and what the caller gave
    metavar: str | None  # None for a switch
    help: str
    _: KW_ONLY
    kind: type = str  # what the command line makes of the flag's text
    default: Value | None = None
    record: str | None = None  # if it decides pixels, the key of the record that stands for it
    is_path: bool = False
    has_flag: bool = True
    repeats: bool = False  # whether the flag may be given several times
    suggestions: tuple[str, ...] = ()  # what the shell completes, where the metavar does not list it
    name: str = field(init=False)

    def __set_name__(self, group: type, name: str) -> None:
        self.name = name

    def __get__(self, options: "Group", group: type) -> Value | None:
        return cast("Value | None", options.given.get(self.name, self.default))


class Defaulted(Option[Value]):
    """An option that has its default where no value was given, and so is never None."""

    def __get__(self, options: "Group", group: type) -> Value:
        return cast("Value", super().__get__(options, group))


def switch(help: str, record: str | None = None) -> Defaulted[bool]:
    """Return an option that is on or off, and off by default."""
    return Defaulted(lambda flag, value: bool(value), None, help, default=False, record=record)


class Group:
    """The base of each group of options. An instance holds the values of one call, in which None means not given."""

    def __init__(self, **keywords: object) -> None:
        self.spelled: dict[str, object] = {}  # as the caller gave them, which is how stored digests have some
        self.given: dict[str, Any] = {}  # parsed
        self._take(keywords)

    def replace(self, **changes: object) -> Self:
        """Return a copy with these changes, in which None gives an option its default."""
        copy = type(self)()
        copy.spelled.update(self.spelled)
        copy.given.update(self.given)
        copy._take(changes)
        return copy

    def of(self, *groups: type) -> dict[str, Any]:
        """Return the parsed values of the options in these groups that were given."""
        return {name: self.given[name] for name in table(*groups) if name in self.given}

    def _take(self, keywords: dict[str, object]) -> None:
        group: type = type(self)
        options = table(group)
        check_names(keywords, options)
        for name, value in keywords.items():
            if value is None:
                self.spelled.pop(name, None)
                self.given.pop(name, None)
            else:
                self.spelled[name] = value
                self.given[name] = options[name].parse(flag(name), value)


@cache
def table(*groups: type) -> dict[str, Option[object]]:
    """Return the options of these groups by name, the inherited ones first."""
    options: dict[str, Option[object]] = {}
    for group in groups:
        options |= table(*group.__bases__)
        options |= {name: value for name, value in vars(group).items() if isinstance(value, Option)}
    return options


def flag(name: str) -> str:
    """Return the command-line spelling of an option."""
    return "--" + name.replace("_", "-")


def check_names(names: Iterable[str], known: Collection[str], caller: str = "mcstream") -> None:
    """Raise for the first of the names that is not known."""
    unknown = [name for name in names if name not in known]
    if not unknown:
        return
    name = min(unknown)
    close = difflib.get_close_matches(name, known, 1)
    advice = f"is {close[0]!r} meant?" if close else f"it takes {', '.join(known)}"
    raise UsageError(f"{caller} has no option {name!r}; {advice}")
