about: "Shen, Figure 8.18: effective sample size by iteration"
overrides: [model=three_sinusoids, "sampler=pmc,mpmc,multi_pmc,multi_mpmc", sampler.iterations=30, particles=600, reference=false, sampler.start=yule_walker_only, "quantiles=[]", replications=500]
metrics: [ess]
job_plots: false
