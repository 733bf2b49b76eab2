about: "Shen, Figure 8.23: ten sinusoids, by particles"
overrides: [model=ten_sinusoids, "sampler=mpmc,gibbs_mpmc", "particles=300,1800", sampler.iterations=10, sampler.start=yule_walker_only, "quantiles=[]", replications=500]
metrics: [mse_sum, inlier_mse_sum]
job_plots: false
