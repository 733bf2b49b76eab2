about: "Shen, Figure 8.16: marginal CDFs of three frequencies"
overrides: [model=three_sinusoids, "sampler=pmc,mpmc,multi_pmc,multi_mpmc,tempered", particles=600, replications=50]
metrics: [coverage]
job_plots: false
