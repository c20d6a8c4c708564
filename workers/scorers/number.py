"""The last number that the answer states equals the reference's."""

import re

from workers.numbers import all_numbers, last_number


def accepts(reference: str) -> bool:
    # A worked solution may hold many numbers, but 1,5, 1e5 or a last 3/4 would be misread.
    bare = re.fullmatch(r"[\d\s.,/:+eE-]+", reference)
    count = len(all_numbers(reference))
    if re.search(r"\d ?(?:[/／:]|分の) ?\d+\D*\Z", reference):
        return False
    return count == 1 if bare else count >= 1


def is_correct(answer: str, reference: str) -> bool:
    stated = last_number(answer)
    return stated is not None and stated == last_number(reference)
