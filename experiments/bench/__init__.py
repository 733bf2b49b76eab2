"""make bench: the same problems on pis and its peers, each in an environment of its own."""
