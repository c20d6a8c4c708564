"""The answer is the reference, but for white space at either end."""


def accepts(reference: str) -> bool:
    return bool(reference.strip())


def is_correct(answer: str, reference: str) -> bool:
    return answer.strip() == reference.strip()
