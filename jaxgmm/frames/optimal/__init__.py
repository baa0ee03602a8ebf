"""Dynamic panels with optimal instruments."""
