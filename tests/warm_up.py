"""Compiles the kernels that most tests need, while the linters run. Else both of pytest's workers would, side by side."""

import pis

if __name__ == "__main__":
    for sampler in ("kalman", "bootstrap", "twisted"):
        pis.run("linear_gaussian", sampler, replications=1, workers=1, plots=False, out=False)
