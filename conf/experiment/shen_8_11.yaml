about: "Shen, Figure 8.11: one sinusoid, by particles"
overrides: [model=one_sinusoid, "sampler=pmc,mpmc", "particles=50,200,300", "model.snr_db=0,10", sampler.iterations=50, "quantiles=[]", replications=500]
x: particles
metrics: [mse_f1]
job_plots: false
