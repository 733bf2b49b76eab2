about: "Shen, Figure 8.14: three sinusoids at 5 dB, error by iteration"
overrides: [model=three_sinusoids, "sampler=pmc,mpmc,multi_pmc,multi_mpmc", particles=600, sampler.start=yule_walker_only, "quantiles=[]", replications=500]
metrics: [mse_sum, mse_f3, mse_a3]
job_plots: false
