about: "Slides: the particle filter against Rao-Blackwellised filters"
overrides: [model=maneuvering_target, replications=200]
cases:
  bootstrap_500: [sampler=bootstrap, particles=500]
  rbpf_500: [sampler=rbpf, particles=500]
  lookahead_50: [sampler=rbpf_lookahead, particles=50]
  fearnhead_50: [sampler=rbpf, sampler.selection=fearnhead, particles=50]
  imm: [sampler=imm]
metrics: [position_rmse, misclassification]
job_plots: false
