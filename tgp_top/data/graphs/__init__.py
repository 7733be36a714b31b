"""Any graph input, turned into one checked form."""
