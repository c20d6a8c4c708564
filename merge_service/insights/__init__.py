"""What can be read from a job's stored scores. The dashboard and the report show these."""
