# %% [markdown]
# # Meat spectra
#
# Kojima and Komaki close by expecting DPP priors to do well with many, severely
# collinear predictors. Near-infrared spectra are such a case: we predict the fat
# content of 215 meat samples from their absorbance at 100 wavelengths. The data were
# recorded on a Tecator Infratec Food and Feed Analyzer.

# %% The spectra, shaded by fat content
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import GREY, PRIORS, STYLES, conclude, run_all, sized, verdict
from sklearn.linear_model import LassoLarsCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dppreg import datasets, dppselect, ridge

SPLITS = range(sized(small=2, default=2, full=8))
STEPS = sized(small=2_000, default=20_000, full=None)

meat = datasets.load_meatspec()
spectra = meat.drop(columns="fat")
print(f"The least correlation of two channels is {spectra.corr().min(axis=None):.3f}.")

fig, ax = plt.subplots(figsize=(6.4, 3.4))
shade = plt.cm.ScalarMappable(plt.Normalize(0, meat.fat.max()), "viridis")
ax.set_prop_cycle(color=shade.to_rgba(meat.fat))
ax.plot(range(1, 101), spectra.T, lw=0.5)
ax.set(xlabel="Channel (850 to 1050 nm)", ylabel="Absorbance")
fig.colorbar(shade, ax=ax, label="Fat (%)")
plt.show()
