name: imputation
about: Sequential imputation
_target_: pis.samplers.filters.collapsed.SequentialImputation
resample: null  # whether the resampler is used between steps; null: for linkage, and not for missing_normal
