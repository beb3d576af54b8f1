"""The ranking of filters: confidence intervals, significance tests and the leaderboard."""
