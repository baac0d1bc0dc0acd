"""A folder for each analysis: its model, statistics, results and plots."""
