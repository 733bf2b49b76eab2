"""The Hydra config groups, shipped as the package pis.conf."""
