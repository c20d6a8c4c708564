"""Guess how an answer goes on, from earlier answers to its question and from its own text.

Tokens are spelt as one character each, so that finding an n-gram is a search in a string.
"""

from collections.abc import Iterable, Sequence

_FIRST_LETTER = 0xE000  # past the surrogates, which UTF-8 cannot hold
_BREAK = "\n"
_MATCHES = (16, 8, 4, 2, 1)  # the lengths of n-gram that are tried
LONGEST_DRAFT = 16

# Where a draft was found, and the length of the n-gram that led there.
Kind = tuple[bool, int]


def spell(tokens: Iterable[int]) -> str:
    return "".join([chr(_FIRST_LETTER + token) for token in tokens])


class Drafter:
    """For one row."""

    def __init__(self, prompt: Sequence[int], earlier: Sequence[str]) -> None:
        """`earlier` has spelt answers, the likeliest first."""
        self._text = spell(prompt)
        lead = self._text[-_MATCHES[0] :]
        self._earlier = "".join(lead + answer + _BREAK for answer in earlier)

    def extend(self, tokens: Sequence[int]) -> None:
        self._text += spell(tokens)

    def find(self) -> tuple[Kind, str]:
        """What followed the longest n-gram that the text ends in, if any did."""
        for length in _MATCHES:
            tail = self._text[-length:]
            if (at := self._earlier.find(tail)) >= 0:
                following = self._earlier[at + len(tail) : at + len(tail) + LONGEST_DRAFT]
                if following := following.partition(_BREAK)[0]:
                    return (True, length), following
            if (at := self._text.rfind(tail, 0, -1)) >= 0:
                # A text that has begun to repeat itself goes round again.
                following = self._text[at + len(tail) : at + len(tail) + LONGEST_DRAFT]
                return (False, length), (following * LONGEST_DRAFT)[:LONGEST_DRAFT]
        return (False, 0), ""


class Odds:
    """How often drafts have held for this candidate. It never depends on a clock."""

    def __init__(self) -> None:
        self._counts: dict[Kind, list[float]] = {}  # tokens that held, and tokens tried

    def worth_trying(self, kind: Kind, found: str, least: float) -> list[int]:
        """The tokens of `found`, as far as their chance of being reached is `least` or more."""
        held, tried = self._of(kind)
        chance, draft = 1.0, []
        for letter in found:
            chance *= held / tried
            if chance < least:
                break
            draft.append(ord(letter) - _FIRST_LETTER)
        return draft

    def learn(self, kind: Kind, found: str, written: Sequence[int]) -> None:
        """What was written next tests a draft, also one that was not worth trying."""
        counts = self._of(kind)
        for letter, token in zip(found, written, strict=False):
            counts[0] += ord(letter) - _FIRST_LETTER == token
            counts[1] += 1

    def _of(self, kind: Kind) -> list[float]:
        if kind not in self._counts:
            prior = kind[1] / (kind[1] + 2)
            self._counts[kind] = [8 * prior, 8]
        return self._counts[kind]
