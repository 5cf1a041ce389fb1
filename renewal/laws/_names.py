"""The names by which a study file chooses a class, such as `law = "weibull"`."""

from renewal.errors import InputError


class Names:
    """The classes that one key of a study can name, in any letter case.

    A user's class never takes the place of the package's own, which saved fits also name.
    """

    def __init__(self, key: str) -> None:
        self._key = key
        self._ours: dict[str, type] = {}
        self._theirs: dict[str, type] = {}

    def offer(self, name: str, kind: type) -> None:
        """A later class replaces an earlier one, as when a notebook's cell is run again."""
        is_ours = kind.__module__.partition(".")[0] == "renewal"
        (self._ours if is_ours else self._theirs)[name.lower()] = kind

    def find(self, name: str) -> type:
        """The package's class of that name, or else the user's."""
        known = self._theirs | self._ours
        if (word := str(name).strip().lower()) not in known:
            raise InputError.unknown(self._key, name, known)
        return known[word]

    def chosen(self, name: str) -> type:
        """The class that a study means. It is refused if that could be either of two."""
        kind = self.find(name)
        if (other := self._theirs.get(str(name).strip().lower(), kind)) is not kind:
            raise InputError(
                f"{self._key} = {name!r} could be renewal's {kind.__name__} or your "
                f"{other.__name__}. Give your class another name"
            )
        return kind
