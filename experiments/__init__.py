"""Scripts that regenerate the published tables, the benchmarks and the generated docs."""
