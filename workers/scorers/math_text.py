"""Find the part of a text that states its result, and mark it so that math-verify reads it whole.

Left alone, the library takes all boxes of a text together, and the bare 2\\sqrt{3} for 2.
"""

import re

_MOST_CHARACTERS = 4000
_BOX = "\\boxed"
_BETWEEN_BOXES = re.compile(r"\}[\s,$]*(?:and)?[\s$]*\Z")
_MARKED = re.compile(r"(?<!\\)(?:\$[^$]*[^\\$]\$|\\[(\[])")
_COMMAND = re.compile(r"\\(?:text\w*|math\w+|mbox|begin|end)\{[^{}]*\}|\\[A-Za-z]+")
_WORDS = re.compile(r"[A-Za-z]{3,}:|[A-Za-z]{3,} +[A-Za-z]{2,}|\A(?:[A-Z][a-z]+|[a-z]{4,}) ")
_UNSPACED_SCRIPT = re.compile(r"[^\0-\u2e7f]+")
_BEFORE_A_RESULT = re.compile(r"\bis\b:?|[:=]")


def final_part(text: str) -> str:
    """Return the text from its last box on, or else its end, with a bare formula put in a box."""
    if (start := text.rfind(_BOX)) >= 0:
        # Boxes side by side are the parts of one result.
        while _BETWEEN_BOXES.search(text[max(0, start - 20) : start]) and _BOX in text[:start]:
            before = text.rfind(_BOX, 0, start)
            if "\n" in text[before:start].strip() or start - before > 200:
                break
            start = before
        return re.sub(r"(?<!\\)\$", "", text[start:][:_MOST_CHARACTERS])
    text = text[-_MOST_CHARACTERS:].strip()
    if result := re.search(r"(?:\A|\n)#### *(.+)\Z", text):  # as in GSM8K
        text = result[1]
    spaced = _UNSPACED_SCRIPT.sub(" ", text)
    if _MARKED.search(text) or (spaced != text and "\\" not in text):
        return spaced
    formula = spaced.strip()
    if _is_prose(formula):
        formula = _BEFORE_A_RESULT.split(formula)[-1].strip()
        if _is_prose(formula) or not re.search(r"[\\^]|\d[a-z]\b", formula):
            return text
    return f"{_BOX}{{{formula.removesuffix('.')}}}"


def _is_prose(text: str) -> bool:
    return bool(_WORDS.search(_COMMAND.sub("?", text)))
