"""The searches that a job can run. `strategy.py` says what each of them provides."""
