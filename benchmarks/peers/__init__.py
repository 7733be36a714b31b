"""Other libraries' models, specialists and simple rules. Each is a function of a case."""
