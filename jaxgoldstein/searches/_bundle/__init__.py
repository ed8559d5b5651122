"""The default search, which keeps every useful witness."""
