"""From a spreadsheet to a table of crude and adjusted odds ratios in Word."""

import dualglm as dg

# This writes the spreadsheet, which you would have already.
births = dg.datasets.load("birthweight")
births["race"] = births["race"].map({1: "white", 2: "black", 3: "other"})
births["smoke"] = births["smoke"].map({0: "no", 1: "yes"})
births.to_excel("births.xlsx", index=False)

crude = dg.Spec("low ~ smoke", "births.xlsx", family="binomial")
adjusted = crude.replace(formula="low ~ smoke + race", reference={"race": "white"})
table = dg.table(
    Crude=dg.fit(crude), Adjusted=dg.fit(adjusted), exponentiate=True, labels={"smoke": "Smoked"}
)
table.save("odds_ratios.docx")
print(table)
