"""Parameters that several nodes or edges read: names, ties, and distributions that belong to no node."""
