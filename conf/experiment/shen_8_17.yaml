about: "Shen, Figure 8.17: three sinusoids, by signal-to-noise ratio"
overrides: [model=three_sinusoids, "sampler=mpmc,multi_mpmc,music", "model.snr_db=0,10,20", particles=600, "quantiles=[]", replications=500]
metrics: [mse_sum]
job_plots: false
