"""Writes bakery.csv: simulated daily orders, and the days of an offer, which are known two weeks further."""

import numpy as np
import pandas as pd

DAYS = 168
AHEAD = 14
USUAL_ORDERS = 5.0
LEVEL_SD = 0.03
WEEK = np.array([-0.4, -0.3, -0.2, 0.0, 0.3, 0.7, -0.1])  # from Monday
OFFER_EFFECT = 0.5
DISPERSION = 0.1

rng = np.random.default_rng(0)
dates = pd.date_range("2024-01-01", periods=DAYS + AHEAD)
offer = (rng.random(len(dates)) < 0.2).astype(int)
level = np.log(USUAL_ORDERS) + np.cumsum(rng.normal(0, LEVEL_SD, len(dates)))
mean = np.exp(level + WEEK[dates.day_of_week] + OFFER_EFFECT * offer)
orders = rng.poisson(mean * rng.gamma(1 / DISPERSION, DISPERSION, len(dates)))

table = pd.DataFrame({"date": dates, "orders": pd.array(orders, "Int64"), "offer": offer})
table[DAYS:].to_csv("followed.csv", index=False)
table.loc[DAYS:, "orders"] = pd.NA
table.to_csv("bakery.csv", index=False)
