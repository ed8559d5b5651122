"""What `verify` checks, for each kind of certificate."""
