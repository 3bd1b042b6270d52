"""What every other package shares: options, compiling, progress, random numbers and blocks of rows."""
