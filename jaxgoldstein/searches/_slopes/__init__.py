"""The search whose certificate is one slope for each kink."""
