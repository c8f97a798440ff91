"""The test suites that score an SOC model on changed logs."""
