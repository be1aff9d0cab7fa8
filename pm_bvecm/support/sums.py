"""Write weighted sums of series for people to read."""

from collections.abc import Iterable


def times(names: Iterable[str]) -> str:
    """Return what stands between a weight and its name, in a sum of these names.

    A space will do before a letter, but "0.95 6M" would read as one number.
    """
    return " " if all(name[0].isalpha() for name in names if name) else " * "


def weighted_sum(terms: Iterable[tuple[str, float]], digits: int = 4, *, ones: bool = False) -> str:
    """Write names and their weights in the order given. An empty name stands for a constant.

    A weight of 1 is left out, unless ``ones`` asks for those after the first, as estimates need.

    >>> weighted_sum([("gold", 1), ("silver", -0.95), ("", 2)])
    'gold - 0.95 silver + 2'
    >>> weighted_sum([("1M", 1), ("6M", -0.95)])
    '1M - 0.95 * 6M'
    """
    terms = [(name, weight) for name, weight in terms if weight]
    sign = times(name for name, _ in terms)
    parts: list[str] = []
    for name, weight in terms:
        size = f"{abs(weight):.{digits}g}"
        # Among series that are named by numbers, a bare one would pass for a constant.
        bare = abs(weight) == 1 and not (parts and (ones or name.replace(".", "").isdigit()))
        text = size if not name else name if bare else f"{size}{sign}{name}"
        parts.append(f"{'-' if weight < 0 else '+'} {text}")
    return " ".join(parts).removeprefix("+ ") or "0"
