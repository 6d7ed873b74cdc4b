"""This layout turns a panel, which has a row for each unit and period, into a row per unit."""
