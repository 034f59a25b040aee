"""Parts that the readers' warnings and errors share."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def first_few(entries: Sequence[object], count: int = 5) -> str:
    return ", ".join(map(str, entries[:count])) + (", ..." if len(entries) > count else "")


@contextmanager
def refusing(errors: tuple[type[Exception], ...], message: str) -> Iterator[None]:
    """Turn the `errors` of a library's parser into a ValueError with `message` and their cause."""
    try:
        yield
    except errors as error:
        raise ValueError(f"{message} ({error})") from None


@dataclasses.dataclass
class LeftOut:
    """Counts the rows that are not used, for one warning that gives the cause for the first."""

    first_cause: str = ""
    count: int = 0

    def add(self, cause: str) -> None:
        self.first_cause = self.first_cause or cause
        self.count += 1

    def report(self, noun: str = "rows") -> None:
        if self.count:
            warn(f"{self.first_cause}. Such {noun} are left out: {self.count:,} in all")
