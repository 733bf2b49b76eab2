about: "Beyond the thesis: ten sinusoids at 5 dB, with a better start or better moves"
overrides: [model=ten_sinusoids, "quantiles=[]", replications=300]
cases:
  thesis_gibbs_mpmc: [sampler=gibbs_mpmc, sampler.start=yule_walker_only, particles=900]
  relocating_from_yule_walker: [sampler=relocating_mpmc, sampler.start=yule_walker_only, particles=900]
  refined_start_alone: [sampler=periodogram, sampler.method=refined]
  gibbs_mpmc_from_refined: [sampler=gibbs_mpmc, particles=900]
  mle: [sampler=mle]
  tempered: [sampler=tempered]
metrics: [outlier_rate, mse_sum]
job_plots: false
