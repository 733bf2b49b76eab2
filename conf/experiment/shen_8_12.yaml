about: "Shen, Figure 8.12: two close complex sinusoids"
overrides: [model=two_sinusoids, "model.snr_db=0,5,10", "quantiles=[]", replications=500]
cases:
  mpmc: [sampler=mpmc, sampler.start=fft, sampler.iterations=50, particles=1000]
metrics: [mse_sum, distance_to_exact]
job_plots: false
