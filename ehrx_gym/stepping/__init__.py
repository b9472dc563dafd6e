"""What the single and the vector environment share: options, draws, arrivals and observations."""
