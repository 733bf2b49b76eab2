"""The README's analysis as a user of statsmodels would write it: read nile.csv, fit, forecast and plot."""

import matplotlib
import pandas as pd
from statsmodels.tsa.statespace.structural import UnobservedComponents

if __name__ == "__main__":
    matplotlib.use("Agg")
    fit = UnobservedComponents(pd.read_csv("nile.csv")["volume"], "local level").fit(disp=False)
    print(fit.summary())
    print(fit.get_forecast(10).summary_frame(alpha=0.1), flush=True)
    fit.plot_components().savefig("components.png")
    fit.plot_diagnostics().savefig("diagnostics.png")
