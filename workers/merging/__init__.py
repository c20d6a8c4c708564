"""Write a merge of the sources into a live model, or onto a disk."""
