"""One shield in front of one environment, a Gymnasium vector of them, or an SB3 VecEnv."""
