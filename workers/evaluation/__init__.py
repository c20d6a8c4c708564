"""Build a job's questions with lm-eval, and score the live model on them."""
