"""What the user declares: symbols, dynamics, constraints and guesses."""
