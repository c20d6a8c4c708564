import csv
import json
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from workers.numbers import last_number

with Path(__file__).with_name("answers.tsv").open(encoding="utf-8") as file:
    MODEL_LABELLED = list(csv.reader(file, delimiter="\t"))[1:]

FORMS = {
    "separators": {
        "1,234,567円": "1234567",
        "1,2345": "2345",
        "1234,567": "567",
        "3, 400": "400",
        "100、200": "200",
        "合計は1,000,です": "1000",
        r"\boxed{70{,}000}": "70000",
        r"$9,\!500$": "9500",
        "70\u202f000": "70000",
    },
    "full width": {
        "１２．５": "12.5",
        "－７": "-7",
        "１万２０００": "12000",
        "1８": "18",
        "٤٢": "42",
    },
    "signs": {
        "-5": "-5",
        "x = -5": "-5",
        "3 * -5": "-5",
        "(-5)": "-5",
        "a loss of -$1,200": "-1200",
        "$-4": "-4",
        "答えはマイナス3です": "-3",
        "答えはー3です": "-3",
        "It is negative 3": "-3",
        "3月の気温は-5度": "-5",
        "答え：-8": "-8",
        "3-8=\n-5": "-5",
        "+5": "5",
        "気温は3日目 -5度": "-5",
        "▲500円": "-500",
        "答えは負の5": "-5",
    },
    "not signs": {
        "20 - 5": "5",
        "20 -5": "5",
        "２０－５": "5",
        "5個-3個": "3",
        "20ドル-5ドル": "5",
        "$20-$5": "5",
        "50%-20%": "20",
        "(3+4)-2": "2",
        "x-2": "2",
        "5マイナス3": "3",
        "8 minus 3": "3",
        "2024-01-15": "15",
        "- 5 apples": "5",
        "コーヒー5杯": "5",
    },
    "decimals": {
        "0.5": "0.5",
        "is .5": "0.5",
        "done.5": "5",
        "18.": "18",
        "1。5": "5",
        "-.25": "-0.25",
    },
    "units": {
        "1.5万": "15000",
        "7 万円": "70000",
        "1万2千円": "12000",
        "1万2,500円": "12500",
        "1,200万": "12000000",
        "1億 2,000万円": "120000000",
        "答えは 3 万 5 千円": "35000",
        "1万 2000円": "12000",
        "7万 3人": "3",
        "3千万": "30000000",
        "2千5百": "2500",
        "1万千円": "11000",
        "3億5000万20": "350000020",
        "1兆2億": "1000200000000",
        "-2万": "-20000",
        "1万2万": "20000",
        "1万20000": "20000",
        "5万-2万": "20000",
        "$1.5 million": "1500000",
    },
    "kanji": {
        "答えは十八です。": "18",
        "七万ドルです": "70000",
        "3+4なので、答えは七。": "7",
        "二〇二五個": "2025",
        "一万二千三百四十五円": "12345",
        "答えは18です。一緒に確認すれば十分です。": "18",
        "一人あたり6個。もう一つ。": "6",
        "万一、わかりません": "",
    },
    "not numbers": {"18m²": "18", "18 cm^2": "18", "18個 ①": "18", "": "", "...,-": ""},
}


@pytest.mark.parametrize(
    ("text", "number"), MODEL_LABELLED + [row for rows in FORMS.values() for row in rows.items()]
)
def test_the_last_number_is_read(text, number):
    assert last_number(text) == (Decimal(number) if number else None)


def full_width(text):
    return text.translate(str.maketrans("0123456789,.-", "０１２３４５６７８９，．－"))


SENTENCES = st.sampled_from(
    ["{}", "3+4=7なので、答えは{}です。", "After 12 days it is {}.", "合計：{}円"]
)


@given(
    st.decimals(-(10**40), 10**40, places=2) | st.integers().map(Decimal),
    st.sampled_from(["f", ",f"]),
    st.sampled_from([str, full_width]),
    SENTENCES,
)
def test_a_number_is_read_back_however_it_is_written(number, style, width, sentence):
    assert last_number(sentence.format(width(format(number, style)))) == number


@given(st.integers(1, 10**16 - 1), st.sampled_from(["d", ",d"]), SENTENCES)
def test_a_number_is_read_back_from_groups_of_ten_thousand(number, style, sentence):
    groups = [(number // 10 ** (4 * i) % 10**4, unit) for i, unit in enumerate(["", *"万億兆"])]
    written = "".join(f"{digits:{style}}{unit}" for digits, unit in reversed(groups) if digits)
    assert last_number(sentence.format(written)) == number


@given(st.text("0129,.-−万千十億〇一答えは ５$\n") | st.text())
def test_any_text_gives_a_finite_number_or_none(text):
    number = last_number(text)
    assert number is None or number.is_finite()


def test_a_runaway_answer_is_read_exactly():
    assert last_number("9" * 5000 + "万") == Decimal("9" * 5000 + "0000")


def test_every_gsm8k_solution_gives_its_final_number(published_data):
    for line in (published_data / "gsm8k_train.jsonl").read_text().splitlines():
        solution = json.loads(line)["answer"]
        assert last_number(solution) == int(solution.split("####")[1].replace(",", ""))
