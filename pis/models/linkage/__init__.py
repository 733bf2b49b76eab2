"""Linkage analysis by sequential imputation over loci (Irwin, Cox and Kong 1994)."""
