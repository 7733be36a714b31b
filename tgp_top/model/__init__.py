"""``TOP``: fitting, answering, updating, explaining and storing it."""
