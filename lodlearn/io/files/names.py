"""Finding a variable of a file by its name."""

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents


def pick(contents: Contents, name: str, key: str) -> str | None:
    """The stored name that `name` means, in any letter case and any group; `key` is the setting for it."""
    if name.strip("/") in contents:
        return name.strip("/")
    matches = distinct(contents, [stored for stored in contents.variables if _is_called(stored, name)])
    if len(matches) > 1:
        raise InputError(f"The file has several variables called {name}: {', '.join(matches)}. Choose one with {key}.")
    return matches[0] if matches else None


def distinct(contents: Contents, names: list[str]) -> list[str]:
    """One name for each array, as links can give it several."""
    return list({id(contents.variables[name]): name for name in reversed(names)}.values())[::-1]


def main_array(contents: Contents, name: str | None, usual: str, key: str) -> str:
    """The stored name of the array `name`; by default that of `usual`, or of the file's only large array."""
    arrays, found = contents.variables, pick(contents, name or usual, key)
    if found is not None:
        return found
    require_readable(contents, name or usual)
    variables = distinct(contents, [stored for stored in arrays if stored not in contents.auxiliary])
    candidates = [stored for stored in variables if arrays[stored].size > 3]
    candidates = [stored for stored in candidates if stored not in contents.unlikely] or candidates or variables
    # What could not be read may be the very array that is meant.
    if name is not None or len(candidates) != 1 or contents.unreadable.keys() - contents.unlikely:
        listed = [f"{stored} {arrays[stored].shape}" for stored in variables] + left_out(contents)
        raise InputError(
            f"The file has no variable {name or usual!r}; it holds {', '.join(listed) or 'no numeric arrays'}. "
            f"Name the right one with {key}."
        )
    return candidates[0]


def require_readable(contents: Contents, name: str) -> None:
    for stored, reason in contents.unreadable.items():
        if _is_called(stored, name) or stored == name.strip("/"):
            raise InputError(f"The variable {stored} cannot be read: it is {reason}. Save it again as a plain array.")


def left_out(contents: Contents) -> list[str]:
    """The variables that are not among the arrays, each with the reason."""
    return [f"{name} ({reason})" for name, reason in (contents.unreadable | contents.ignored).items()]


def _is_called(stored: str, name: str) -> bool:
    return stored.rpartition("/")[2].casefold() == name.casefold()
