about: "Shen, Figure 8.22: ten sinusoids at 5 dB, error by iteration"
overrides: [model=ten_sinusoids, "sampler=mpmc,gibbs_mpmc", particles=900, sampler.start=yule_walker_only, "quantiles=[]", replications=500]
metrics: [mse_sum, inlier_mse_sum]
job_plots: false
