about: "Shen, Figure 8.24: ten sinusoids, by signal-to-noise ratio"
overrides: [model=ten_sinusoids, "sampler=mpmc,gibbs_mpmc", "model.snr_db=0,5,10", particles=900, sampler.iterations=10, sampler.start=yule_walker_only, "quantiles=[]", replications=500]
metrics: [mse_sum, inlier_mse_sum]
job_plots: false
