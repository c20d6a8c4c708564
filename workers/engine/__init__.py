"""Run the live model on a task's prompts, with as little work as gives the same answers."""
