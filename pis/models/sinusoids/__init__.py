"""Sinusoids in white Gaussian noise (Shen 2011, chapter 8)."""
