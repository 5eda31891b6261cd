"""All that changes objects of SB3 or Gymnasium in place. A new release of either bears on it."""
