about: "Shen, Table 8.1: outliers among ten sinusoids at 5 dB"
overrides: [model=ten_sinusoids, "quantiles=[]", replications=500]
cases:
  music: [sampler=music]
  yule_walker: [sampler=yule_walker]
  mpmc_10: [sampler=mpmc, sampler.iterations=10, particles=900, sampler.start=yule_walker_only]
  gibbs_mpmc_10: [sampler=gibbs_mpmc, sampler.iterations=10, particles=900, sampler.start=yule_walker_only]
  mpmc_20: [sampler=mpmc, sampler.iterations=20, particles=900, sampler.start=yule_walker_only]
  gibbs_mpmc_20: [sampler=gibbs_mpmc, sampler.iterations=20, particles=900, sampler.start=yule_walker_only]
metrics: [outlier_rate, mse_sum]
job_plots: false
