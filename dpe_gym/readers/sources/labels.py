"""Labels in a gain file either set the order of the sites, or get a message."""

import re
import reprlib
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

# What is known of one kind of sites: each column of names or ids. None if no file or field gives the sites.
Known = Sequence[Sequence[str]] | None


def matched(labels: list[str], known: Known) -> list[int] | None:
    """Where each site stands among the labels, if every site has exactly one."""
    for spelling in (str, _caseless, _bare):
        spelt = list(map(spelling, labels))
        counts, places = Counter(spelt), {label: index for index, label in enumerate(spelt)}
        for names in known or ():
            wanted = [spelling(str(name)) for name in names]
            if len(set(wanted)) == len(wanted) and all(counts[name] == 1 for name in wanted):
                return [places[name] for name in wanted]
    return None


def check_file_order(path: Path, kind: str, labels: list[str], known: Known) -> None:
    """For labels that do not match: refuse if some contradict the file's order, or else warn."""
    if known is None or not any(labels):
        return
    bare = list(map(_bare, labels))
    if any(bare == [_bare(str(name)) for name in names] for names in known):
        return  # the same names in the same order, with one repeated
    if _counts(labels) and not (known and any(map(str.isalpha, "".join(labels)))):
        return
    if not known:
        warnings.warn(
            f"{path}: its {kind}s are labelled {_listed(labels)}, but the {kind}s have no names or ids to "
            f"match; they are taken in the file's order",
            stacklevel=2,
        )
        return
    names = max(known, key=lambda names: len(set(bare) & {_bare(str(name)) for name in names}))
    wanted = [_bare(str(name)) for name in names]
    has, wants = set(bare), set(wanted)
    absent = [str(name) for name, plain in zip(names, wanted, strict=True) if plain not in has]
    unknown = [label for label, plain in zip(labels, bare, strict=True) if plain not in wants]
    problems = [f"no label is {_listed(absent)}"] if absent else []
    problems += [f"no {kind} is called {_listed(unknown)}"] if unknown else []
    mismatch = (
        f"{path}: its labels are not the {kind}s' names: {', and '.join(problems) or 'one is repeated'}"
    )
    if any(label in wants and label != name for label, name in zip(bare, wanted, strict=False)):
        raise ValueError(f"{mismatch}; correct them, or remove them to use the file's order")
    warnings.warn(f"{mismatch}. The {kind}s are taken in the file's order", stacklevel=2)


def _counts(labels: list[str]) -> bool:
    """0, 1, 2 or s1, s2, s3: such labels only restate the order."""
    numbers = [re.sub(r"^\D*0*(?=\d)", "", label) for label in labels]
    return any(numbers == [str(first + index) for index in range(len(labels))] for first in (0, 1))


def _caseless(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().strip()


def _bare(label: str) -> str:
    """Without what spreadsheets change: spaces, punctuation, accents, leading zeros and a trailing .0."""
    number = re.sub(r"^0+(?=\d)|\.0+$", "", _caseless(label))
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", number))


def _listed(labels: list[str]) -> str:
    return ", ".join(map(reprlib.repr, labels[:3])) + (", ..." if len(labels) > 3 else "")
