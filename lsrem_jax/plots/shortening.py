"""Short forms of long labels, such that different labels still look different."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

LONGEST = 30


def shortened(labels: Iterable[Any], longest: int = LONGEST) -> list[str]:
    """The labels as text of about `longest` characters at most.

    A long label loses its middle, since labels such as addresses differ at either end. Labels that
    would then look alike show the place where they differ. If even that fails, they are numbered.

    >>> shortened(["Department of Health, north wing", "Department of Health, south wing"], 20)
    ['Department…orth wing', 'Department…outh wing']
    >>> shortened(["Department of Health, north wing", "Department of Wealth, north wing"], 20)
    ['Depart…of Health, n…', 'Depart…of Wealth, n…']
    """
    texts = [str(label) for label in labels]
    alike: dict[str, list[str]] = defaultdict(list)
    for text in dict.fromkeys(texts):
        alike[_without_middle(text, longest)].append(text)
    names: dict[str, str] = {}
    for name, group in alike.items():
        names |= {group[0]: name} if len(group) == 1 else _at_differences(sorted(group), longest)
    repeats, numbers = Counter(names.values()), Counter[str]()
    for text, name in names.items():
        if repeats[name] > 1:
            numbers[name] += 1
            names[text] = f"{name} ({numbers[name]})"
    return [names[text] for text in texts]


def _without_middle(text: str, longest: int) -> str:
    head, tail = longest // 2, (longest - 1) // 2
    return text if len(text) <= longest else f"{text[:head]}…{text[-tail:]}"


def _at_differences(texts: list[str], longest: int) -> dict[str, str]:
    """The start of each of these sorted texts, and the part that differs from its neighbours."""
    shared = [0, *(_first_difference(*pair) for pair in itertools.pairwise(texts)), 0]
    head, names = longest // 3, {}
    width = longest - head - 2
    for text, place in zip(texts, map(max, itertools.pairwise(shared)), strict=True):
        start = max(place - width // 2, head)
        start = text.find(" ", start, place) + 1 or start  # begin with a word, if one begins here
        rest = text[start : start + width] + "…" * (start + width < len(text))
        names[text] = f"{text[:head]}…{rest}"
    return names


def _first_difference(a: str, b: str) -> int:
    return next((k for k, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), len(a))
