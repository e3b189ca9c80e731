"""Elementary and special functions of lanes, from which formulas are made."""
