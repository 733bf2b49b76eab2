"""From a plain config to a checked job."""
