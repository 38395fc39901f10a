"""A configured monitor at work, as plain functions. pipeline.py has the stages of a pass in order."""
