from collections.abc import Callable
from typing import Any


def member_by_member(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return function
