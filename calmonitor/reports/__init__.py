"""The chart picture and the HTML report."""
