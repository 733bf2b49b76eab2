"""Adopting users' code: their models, plug-ins and files."""
