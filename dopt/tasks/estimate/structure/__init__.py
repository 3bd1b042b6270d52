"""What is exact in a sample, and the sample as a chain then sees it."""
