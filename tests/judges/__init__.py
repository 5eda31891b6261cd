"""What the product is judged by. Nothing here shares code with it."""
