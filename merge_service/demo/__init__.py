"""Four toy models, their questions, and a job that merges them. `train.py` makes them."""

from pathlib import Path

JOB_FILE = Path(__file__).with_name("job.yaml")
