"""The coordinator: its queue, and the work that it does for each job."""
