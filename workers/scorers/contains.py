"""The reference stands somewhere in the answer."""

from workers.scorers.exact import accepts

__all__ = ["accepts", "is_correct"]


def is_correct(answer: str, reference: str) -> bool:
    return reference.strip() in answer
