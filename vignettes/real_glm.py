"""The study on real data sets in "Binary and count responses".

The list was chosen from the data sets' documentation, and fixed before any run. So was
the design. Each set is split at random, to train on three quarters of its rows (at most
1,000) and again on 5p + 50 for p columns, and to test on at most 1,000 others. Counts are
fitted as negative binomial. The loss is the log loss, or the negative binomial deviance.
Methods are compared by the geometric mean over data sets of their ratio of mean losses.
"""

#: As in real_data.py. The columns left out are labels, other outcomes, those that the
#: response helps to define, and those that only recode others.
BINARY = {
    "MASS/Pima.te": ("type", "", ""),
    "MASS/biopsy": ("class", "ID", ""),
    "MASS/birthwt": ("low", "bwt", "race"),
    "AER/SwissLabor": ("participation", "", ""),
    "AER/HMDA": ("deny", "insurance", "chist mhist"),
    "carData/Mroz": ("lfp", "lwg", ""),
    "carData/Wells": ("switch", "", ""),
    "ISLR/OJ": (
        "Purchase",
        "SalePriceMM SalePriceCH PriceDiff ListPriceDiff Store7 STORE",
        "StoreID",
    ),
    "ISLR/Smarket": ("Direction", "Today", ""),
    "modeldata/credit_data": ("Status", "", ""),
    "vcdExtra/ICU": ("died", "coma white", ""),
    "openintro/email": ("spam", "time", ""),
}
COUNTS = {
    "MASS/quine": ("Days", "", ""),
    "AER/NMES1988": ("visits", "nvisits ovisits novisits emergency hospital", ""),
    "AER/RecreationDemand": ("trips", "quality", ""),
    "AER/PhDPublications": ("articles", "", ""),
    "AER/Medicaid1986": ("visits", "", ""),
    "carData/Ornstein": ("interlocks", "", ""),
    "wooldridge/crime1": ("narr86", "nfarr86 nparr86", ""),
}
