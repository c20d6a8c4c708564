"""The rule behind the published MGSM-JA scores: the last unsigned run of digits, with decimals.

It reads 70,000 as 0 and -18 as 18. It is here so that scores can be set beside published ones.
"""

import re
from decimal import Decimal

from workers.numbers import last_number
from workers.scorers.number import accepts

__all__ = ["accepts", "is_correct"]


def is_correct(answer: str, reference: str) -> bool:
    runs = re.findall(r"\d+(?:\.\d+)?|\.\d+", answer)
    return bool(runs) and Decimal(runs[-1]) == last_number(reference)
