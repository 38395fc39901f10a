"""The forecaster that follows the labels: what a fit kept up to date would save, and what `adapt` serves."""
