about: "Shen, Figure 8.15: three sinusoids at 5 dB, by particles"
overrides: [model=three_sinusoids, "sampler=pmc,mpmc,multi_pmc,multi_mpmc", "particles=150,1200", sampler.start=yule_walker_only, "quantiles=[]", replications=500]
metrics: [mse_f3]
job_plots: false
