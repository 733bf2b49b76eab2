about: "Shen, Figure 8.16: marginal CDFs of three frequencies"
overrides: [model=three_sinusoids, particles=600, replications=50]
cases:
  pmc: [sampler=pmc, sampler.start=yule_walker_only]
  mpmc: [sampler=mpmc, sampler.start=yule_walker_only]
  multi_pmc: [sampler=multi_pmc, sampler.start=yule_walker_only]
  multi_mpmc: [sampler=multi_mpmc, sampler.start=yule_walker_only]
  tempered: [sampler=tempered]
metrics: [coverage]
job_plots: false
