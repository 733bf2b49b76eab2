about: "Shen, Figure 8.17: three sinusoids, by signal-to-noise ratio"
overrides: [model=three_sinusoids,  "model.snr_db=0,10,20", particles=600, "quantiles=[]", replications=500]
cases:
  mpmc: [sampler=mpmc, sampler.start=yule_walker_only]
  multi_mpmc: [sampler=multi_mpmc, sampler.start=yule_walker_only]
  music: [sampler=music]
metrics: [mse_sum]
job_plots: false
