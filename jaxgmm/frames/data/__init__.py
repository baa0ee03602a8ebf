"""The user's table, the calendar, the panel index, and the rows that a fit uses."""
