"""The flat problem, the statuses, and the arithmetic that every part shares."""
