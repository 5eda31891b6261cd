"""Learning and certifying in another process, so that a control loop never waits for them."""
