name: systematic
about: One uniform draw for all N points; usually the least noise
scheme: systematic
trigger: ess  # ess, cv, entropy or every
threshold: null  # ess: share of the particles (0.5); cv: upper limit (1); entropy: share that 2^entropy may fall to (0.5); every: steps (1)
