"""What every result shares: estimates, tests, the bootstrap, reports, tables and storage."""
