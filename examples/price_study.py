"""What does each further start a day save? The site and its prices are made up."""

from pathlib import Path

import pandas as pd

import clearwell

SITE = Path(__file__).with_name("village.yaml")

hours = pd.date_range("2026-03-02", periods=24, freq="h", tz="UTC")
prices = pd.Series([0.08, 0.08, 0.08, 0.3, 0.3, 0.3] * 4, hours)  # for a kWh

plans = {
    starts: clearwell.plan(SITE, prices=prices, start=hours[0], max_starts=starts)
    for starts in (1, 2, 4)
}
study = pd.DataFrame(
    {
        "starts": starts,
        "status": plan.status,
        "cost": plan.cost,
        "lowest_m": plan.levels_m.min().min(),
    }
    for starts, plan in plans.items()
)
print(study.round(2).to_string(index=False))
print(plans[4].schedule.dropna(axis="columns", how="all"))
