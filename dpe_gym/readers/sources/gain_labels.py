"""Matching the labels in a gain file to the sites' names and ids."""

import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from dpe_gym.readers.text.messages import first_few, warn

# What is known of one kind of sites: each column of names or ids. None if no file or field gives the sites.
SiteIds = Sequence[Sequence[str]] | None
Item = TypeVar("Item")


def matched(labels: list[str], known: SiteIds) -> list[int] | None:
    """Where each site stands among the labels, if every site has exactly one."""
    for spelling in (str, _caseless, _bare):
        spelt = list(map(spelling, labels))
        counts, places = Counter(spelt), {label: index for index, label in enumerate(spelt)}
        for names in known or ():
            wanted = [spelling(str(name)) for name in names]
            if len(set(wanted)) == len(wanted) and all(counts[name] == 1 for name in wanted):
                return [places[name] for name in wanted]
    return None


def in_site_order(path: Path, kind: str, items: list[Item], labels: list[str], known: SiteIds) -> list[Item]:
    """A gain file's rows or columns in the order of the sites that `labels` name, or else as they are."""
    if not (order := matched(labels, known)):
        _check_file_order(path, kind, labels, known)
        return items
    if unused := [labels[index] for index in sorted(set(range(len(labels))) - set(order))]:
        more = f", nor those of {len(unused) - 1:,} more" if len(unused) > 1 else ""
        warn(f"{path}: {unused[0]!r} is none of the {kind}s, so its gains are not used{more}")
    return [items[index] for index in order]


def _check_file_order(path: Path, kind: str, labels: list[str], known: SiteIds) -> None:
    """For labels that do not match: refuse if some contradict the file's order, or else warn."""
    if known is None or not any(labels):
        return
    bare = list(map(_bare, labels))
    if any(bare == list(map(_bare, names)) for names in known):
        return  # the same names in the same order, with one repeated
    if _counts(labels) and not (known and any(map(str.isalpha, "".join(labels)))):
        return
    if not known:
        warn(
            f"{path}: its {kind}s are labelled {_listed(labels)}, but the {kind}s have no names or ids to "
            f"match; they are taken in the file's order"
        )
        return
    names = max(known, key=lambda names: len(set(bare) & set(map(_bare, names))))
    wanted = list(map(_bare, names))
    has, wants = set(bare), set(wanted)
    absent = [str(name) for name, plain in zip(names, wanted, strict=True) if plain not in has]
    unknown = [label for label, plain in zip(labels, bare, strict=True) if plain not in wants]
    problems = [f"no label is {_listed(absent)}"] if absent else []
    problems += [f"no {kind} is called {_listed(unknown)}"] if unknown else []
    cause = ", and ".join(problems) or "one is repeated"
    mismatch = f"{path}: its labels are not the {kind}s' names: {cause}"
    if any(label in wants and label != name for label, name in zip(bare, wanted, strict=False)):
        raise ValueError(f"{mismatch}; correct them, or remove them to use the file's order")
    warn(f"{mismatch}. The {kind}s are taken in the file's order")


def _counts(labels: list[str]) -> bool:
    """Whether the labels only restate the order, as 0, 1, 2 or s1, s2, s3 do."""
    numbers = [re.sub(r"^\D*0*(?=\d)", "", label) for label in labels]
    return any(numbers == [str(first + index) for index in range(len(labels))] for first in (0, 1))


def _caseless(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().strip()


def _bare(label: str) -> str:
    """A label without what spreadsheets change: spaces, punctuation, accents, leading zeros and .0."""
    number = re.sub(r"^0+(?=\d)|\.0+$", "", _caseless(str(label)))
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", number))


def _listed(labels: list[str]) -> str:
    return first_few(list(map(reprlib.repr, labels[:4])), 3)
