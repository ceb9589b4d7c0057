"""Templates: shapes in which the words that vary in the log, such as names, are masked too.

As in Drain (He, Zhu, Zheng and Lyu, 2017), only lines with the same layout can share a template. Drain joins each line
to a group as it comes. Here all the shapes of a layout start as one group, which is split until only variables differ
within it, so the order of the lines plays no part.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.texts import fits, on_distinct
from switchingflow.io.templates.masking import ANY, NUMBERED_NAME, PATH_FIRST, SEPARATORS, shapes_of
from switchingflow.storing import from_keys, stored

# Templates are learned from this many of the commonest shapes.
MOST_SHAPES = 50_000
# A place in a sentence is a variable once it has held this many words. Two are more often a pair such as on and off.
FEW_VALUES = 3
# In a path, a short command or a first word, a few words are as likely to be different actions, so it takes this many.
MANY_VALUES = 30
# Among those many, a word with this share of the lines is an action of its own, as /users/login is among /users/NAME.
OWN_SHARE = 0.1
# A sentence has at least this many fixed words, and more of them than variables.
FEWEST_FIXED = 2
# How something went is what a reader wants kept apart, however many ways there are.
OUTCOME = re.compile(
    r"(?i)([a-z]{3,}(ed|ing)|true|false|on|off|up|down|ok|error|success(ful)?|fail(ure)?|st(art|op))\W*"
)

# Shapes have no line breaks, so one can mark the place of a word in a layout.
SLOT = "\n"
_WORD = re.compile(f"([^{SEPARATORS}]+)", re.ASCII)
_WORD_OR_QUOTATION = re.compile(rf"""((?<!\w)"[^"<]*"|[^{SEPARATORS}]+)""", re.ASCII)
_STEP = re.compile(f"([^{SEPARATORS}/?]+)", re.ASCII)
Words = tuple[str, ...]


def _parts(shapes: pa.Array) -> Iterator[tuple[str, list[str]]]:
    """Returns each shape's layout, which is all that lies between the words, and its words."""
    for shape, is_path in zip(shapes.to_pylist(), fits(shapes, PATH_FIRST).tolist()):
        parts = (_STEP if is_path else _WORD_OR_QUOTATION if '"' in shape else _WORD).split(shape)
        yield SLOT.join(parts[::2]), parts[1::2]


def _joined(layout: str, words: Words) -> str:
    return "".join(gap + word for gap, word in zip(layout.split(SLOT), (*words, "")))


@stored("mask names patterns")
@dataclass(frozen=True)
class Templates:
    """All that a fit learned. A shape that matches no pattern is its own template."""

    mask: str | None = None  # the user's
    names: tuple[str, ...] = ()  # first words that keep their digits
    patterns: tuple[str, ...] = ()

    @classmethod
    def learn(cls, counts: Mapping[str, int], mask: str | None = None) -> Templates:
        """Takes the number of lines of each shape."""
        shapes = pa.array(list(counts), pa.string())
        plain = cls(mask, _names(shapes))
        layouts: dict[str, Counter[Words]] = defaultdict(Counter)
        for (layout, own), count in zip(_parts(plain._named(shapes)), counts.values()):
            layouts[layout][tuple(own)] += count
        found = [
            (layout, words, n_shapes)
            for layout, group in layouts.items()
            for words, n_shapes in _split(group, is_path="/" in layout)
        ]
        # A template of one shape needs storing only if a wider one would take its lines.
        wide = cls(patterns=tuple(_joined(layout, words) for layout, words, n_shapes in found if n_shapes > 1))
        needed = {_joined(layout, words) for layout, words, _ in found if wide._match(layout, words)}
        return cls(mask, plain.names, tuple(sorted(needed)))

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Templates:
        return from_keys(cls, {key: tuple(each) if isinstance(each, list) else each for key, each in values.items()})

    def __call__(self, texts: pa.Array) -> pa.Array:
        """Returns the template of each text."""
        return on_distinct(self._of_shapes, shapes_of(texts, self.mask))

    def _of_shapes(self, shapes: pa.Array) -> pa.Array:
        texts, known = shapes.to_pylist(), self._known
        found = list(map(known.get, texts))
        new = [i for i, template in enumerate(found) if template is None]
        named = self._named(shapes.take(pa.array(new, pa.int64())))
        for i, shape, parts in zip(new, named.to_pylist(), _parts(named)):
            found[i] = self._match(*parts) or shape or ANY
        if len(known) < MOST_SHAPES:
            known.update(zip(texts, found))
        return pa.array(found, pa.string())

    @cached_property
    def _known(self) -> dict[str, str | None]:
        """Returns the templates of the shapes of earlier batches."""
        return {}

    def __reduce__(self) -> tuple:
        """Leaves out what is cached, which would travel with every task."""
        return Templates, (self.mask, self.names, self.patterns)

    def _named(self, shapes: pa.Array) -> pa.Array:
        """Masks numbered first words, unless they are names."""
        is_name = pc.is_in(_first_words(shapes), pa.array(self.names, pa.string()))
        return pc.if_else(is_name, shapes, pc.replace_substring_regex(shapes, NUMBERED_NAME, ANY))

    def _match(self, layout: str, words: Sequence[str]) -> str | None:
        for fixed_words, patterns in self._index.get(layout, ()):
            if found := patterns.get(fixed_words(words)):
                return found
        return None

    @cached_property
    def _index(self) -> dict[str, list[tuple[Callable, dict[Any, str]]]]:
        """Gives each layout what picks a line's fixed words, and the patterns by those, the most fixed first."""
        patterns = sorted(self.patterns, key=lambda each: (each.count(ANY), each))
        index: dict[str, dict[tuple[int, ...], dict[Any, str]]] = {}
        for pattern, (layout, words) in zip(patterns, _parts(pa.array(patterns, pa.string()))):
            if places := tuple(i for i, word in enumerate(words) if word != ANY):
                index.setdefault(layout, {}).setdefault(places, {})[itemgetter(*places)(words)] = pattern
        return {layout: [(itemgetter(*at), each) for at, each in own.items()] for layout, own in index.items()}


def _first_words(shapes: pa.Array) -> pa.Array:
    return pc.extract_regex(shapes, f"(?P<word>{NUMBERED_NAME})").flatten()[0]


def _names(shapes: pa.Array) -> tuple[str, ...]:
    """Finds the first words whose letters come with few numbers: python2 and python3, but not node1 to node90."""
    by_letters = defaultdict(set)
    for word in _first_words(shapes).drop_null().to_pylist():
        by_letters[re.sub(r"[\d.]", "", word)].add(word)
    return tuple(sorted(name for names in by_letters.values() if len(names) < FEW_VALUES for name in names))


def _split(whole: Mapping[Words, int], is_path: bool) -> Iterator[tuple[Words, int]]:
    """Returns the templates of the shapes of one layout, each with its number of shapes."""
    pending = [whole]
    while pending:
        group = pending.pop()
        columns = [set(column) for column in zip(*group)]
        varying = sorted((i for i, values in enumerate(columns) if len(values) > 1), key=lambda i: len(columns[i]))
        n_fixed = sum(len(values) == 1 and ANY not in values for values in columns)
        is_sentence = not is_path and n_fixed >= max(FEWEST_FIXED, len(varying) + 1)
        closed = [i for i in varying if not n_fixed or not _is_variable(columns[i], is_sentence, is_first=i == 0)]
        if closed:
            pending += _by_word(group, closed[0] if is_sentence else varying[0]).values()
        elif not is_sentence and (own := _own_actions(group, varying)):
            pending += [own, {words: count for words, count in group.items() if words not in own}]
        else:
            yield tuple(ANY if len(values) > 1 else min(values) for values in columns), len(group)


def _is_variable(values: set[str], is_sentence: bool, is_first: bool) -> bool:
    if 2 * sum(bool(OUTCOME.fullmatch(value)) for value in values) >= len(values):
        return False
    # Where a number has stood, a word is a value too.
    return len(values) >= MANY_VALUES or (
        is_sentence and (ANY in values or (len(values) >= FEW_VALUES and not is_first))
    )


def _by_word(group: Mapping[Words, int], place: int) -> dict[str, dict[Words, int]]:
    parts: dict[str, dict[Words, int]] = defaultdict(dict)
    for words, count in group.items():
        parts[words[place]][words] = count
    return parts


def _own_actions(group: Mapping[Words, int], varying: list[int]) -> dict[Words, int]:
    least = OWN_SHARE * sum(group.values())
    return {words: n for words, n in group.items() if n >= least and any(words[i] != ANY for i in varying)}
