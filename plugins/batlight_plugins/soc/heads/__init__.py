"""The heads that estimate SOC, and the baselines that are built as heads."""
