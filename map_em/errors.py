"""Errors, warnings and the checks of plain settings."""

from numbers import Integral


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause."""


class ConvergenceWarning(UserWarning):
    """An optimiser, a rank path or a sampler stopped before it had settled."""


class TooLittleData(InputError):
    """Cleaning has left too few series or rows."""


class DataWarning(UserWarning):
    """Data was dropped, or looks unlike what the model expects."""


class ModelWarning(UserWarning):
    """The answer rests on a limit or an assumption that the caller should know of."""


def check_count(name: str, value: object, minimum: int, maximum: int | None = None) -> None:
    """Refuse anything but a whole number within the bounds."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= minimum and (maximum is None or number <= maximum):
            return
    bounds = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
    raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")


def check_seed(random_seed: object) -> None:
    """Refuse anything but None or a whole number that can seed a generator."""
    if random_seed is not None:
        check_count("random_seed", random_seed, 0)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    """Return the one of ``choices`` that ``value`` is, in British or American spelling."""
    if not isinstance(value, str) or (choice := value.replace("ized", "ised")) not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return choice


def check_flags(**flags: object) -> None:
    """Refuse text in place of True or False, since "no" would count as true."""
    for name, value in flags.items():
        if isinstance(value, str):
            raise InputError(f"{name} must be True or False, not {value!r}.")


def check_share(name: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, float) or not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
