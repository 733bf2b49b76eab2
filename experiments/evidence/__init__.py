"""Static problems whose evidence is known, for our samplers and two peers."""
