"""Draw the README's picture from the table in docs/auto.md, which main.py prints."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[2] / "docs"
SHOWN = {
    "The banking expert": "The best expert alone",
    "Uniform merge": "Uniform merge",
    "Best single scale, TIES": "TIES at its best single scale",
    "SchedPol": "The paper's SchedPol",
    "**`auto`**": "merge-service's auto",
}

rows = [line.split("|") for line in (DOCS / "auto.md").read_text().splitlines()]
scores = {row[1].strip(): row[6] for row in rows if len(row) == 9}
figure, axes = plt.subplots(figsize=(7, 2.1), layout="constrained")
for name, label in SHOWN.items():
    score, low, high = map(float, re.findall(r"[\d.]+", scores[name]))
    colour = "#0072b2" if "auto" in name else "#a9b1bc"
    axes.barh(label, score, xerr=[[score - low], [high - score]], color=colour, ecolor="#333333")
    axes.text(high + 0.8, label, f"{score}", va="center")
axes.invert_yaxis()
axes.set(xlim=(0, 62), xlabel="Test accuracy over three tasks in percent, with 95% interval")
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(DOCS / "figures" / "experts.png", dpi=110)
