"""A monitor's recalibration: its reference data, fitting it, storing it and finding it again."""
