"""`merge-service doctor`: what a machine or cluster has, and whether a job runs right there."""
