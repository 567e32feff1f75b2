"""This solver behind other programs' names for theirs."""
