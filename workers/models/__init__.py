"""Find, open and compare the base model and its finetunes."""
