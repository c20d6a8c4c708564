import pytest

from workers.evaluation.language import is_in_language
from workers.scorers import SCORERS


@pytest.mark.parametrize(
    ("scorer", "answer", "reference", "correct"),
    [
        ("number", "答えは7万ドルです。", "70,000", True),
        ("number", "18.00", "9 * 2 = 18\n#### 18", True),
        ("number", "1.8", "18", False),
        ("number", "-18", "18", False),
        ("number", "わかりません。", "0", False),
        ("exact", " Tokyo\n", "Tokyo ", True),
        ("exact", "tokyo", "Tokyo", False),
        ("exact", "Tokyo.", "Tokyo", False),
        ("contains", "It is Tokyo.", "Tokyo", True),
        ("contains", "It is Kyoto.", "Tokyo", False),
        ("last_digits", "答えは70,000ドルです。", "70000", False),
        ("last_digits", "答えは70,000ドルです。", "0", True),
        ("last_digits", "答えは-18です。", "18", True),
        ("last_digits", "答えは1.8です。", "8", False),
        ("last_digits", "答えは２１２５です。", "2,125", True),
        ("last_digits", "わかりません。", "0", False),
    ],
)
def test_answers_are_judged_by_the_scorers_rule(scorer, answer, reference, correct):
    assert SCORERS[scorer].is_correct(answer, reference) is correct


@pytest.mark.parametrize(
    "reference",
    [
        "Tokyo",
        "3/4",
        "1,5",
        "1e5",
        "1 234",
        "10:30",
        "$1/2",
        "3/4 cup",
        "3分の1",
        "(1.5)",
        "1.5-",
        "#DIV/0!",
    ],
)
def test_a_reference_that_would_be_misread_as_a_number_is_refused(reference):
    assert not SCORERS["number"].accepts(reference)


@pytest.mark.parametrize(
    ("text", "japanese"),
    [
        ("答えは18です。", True),
        ("16-3-4=9\n9*2=18\n答えは18ドルです。", True),
        ("The answer is 18.", False),
        ("她每天在市场上赚18美元，所以答案是18。", False),
        ("18", False),
        ("", False),
        (
            "答えを考えます。" * 10 + "She sells the remaining eggs at the market every day. " * 60,
            False,
        ),
    ],
)
def test_the_whole_answer_decides_its_language(text, japanese):
    assert is_in_language(text, "ja") is japanese
