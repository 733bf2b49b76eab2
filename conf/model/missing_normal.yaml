name: missing_normal
about: The mean and covariance of a table with missing cells, under Jeffreys' prior
_target_: pis.models.missing_normal.model.MissingNormal
recommended: {sampler: imputation, particles: 2000, replications: 5}
order: most_complete_first  # or collection, the rows' own order
rows: 269  # simulated rows
size: 6  # simulated columns
complete: 88  # simulated rows with nothing missing; the others lack 1 to 4 cells
correlation: 0.6  # simulated, between neighbouring columns
