"""Refuse what is no model: a law that is none, say, or chances that do not add up.

A flaw is found by traced code, and named afterwards. It is a sentence with room for one number,
and with it whether it applies and that number.
"""

from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from renewal._programs import program
from renewal.errors import InputError

Flaws = OrderedDict[str, tuple[Any, Any]]


class FlawError(InputError):
    """The numbers of a model are in their ranges, but what it says of them is impossible."""


def named(flaws: Flaws, states: Any = None) -> list[str]:
    """The sentences of those that apply. Along a first axis, they may be by state."""
    sentences = []
    for sentence, (applies, numbers) in flaws.items():
        if np.any(applies):
            at = np.argmax(applies)
            place = (
                ""
                if states is None or not np.ndim(applies)
                else f"from the state {states[at]:.6g}, "
            )
            sentences.append(place + sentence.format(np.ravel(numbers)[at]))
    return sentences


def refuse(flaws: Flaws, states: Any = None) -> None:
    """Raise an error for the first that applies."""
    for sentence in named(flaws, states):
        raise FlawError(sentence)


def examine(model: Any) -> None:
    """Refuse a model that holds a flawed law or wear."""
    for part in users_parts(model):
        refuse(flaws_of(part))


def users_parts(tree: Any) -> list[Any]:
    """The laws and wear processes in a tree that a user has written, or that ask to be examined."""

    def is_users(node: Any) -> bool:
        is_unknown = is_written_by_user(node) or hasattr(node, "_is_examined")
        return hasattr(node, "_flaws") and is_unknown

    return list(filter(is_users, jax.tree.leaves(tree, is_leaf=is_users)))


def is_written_by_user(value: Any) -> bool:
    """Whether its class is not one of the package's."""
    return type(value).__module__.partition(".")[0] != "renewal"


@program
def flaws_of(part: Any) -> Flaws:
    """Those of a law or of a wear process."""
    return jax.lax.stop_gradient(part)._flaws()
