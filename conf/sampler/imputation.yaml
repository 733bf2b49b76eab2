name: imputation
about: Sequential imputation
_target_: pis.samplers.filters.collapsed.SequentialImputation
resample: null  # whether the resampler is used between steps; null: only for linkage in a single pedigree
