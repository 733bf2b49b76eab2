"""One file a format. Each has `recognises(raw, path)` and `read(raw, path, settings)`; `formats` lists them."""
